//! What `bhd` tells systemd and takes from it, with the test in systemd's place.

use std::os::fd::OwnedFd;

use crate::support::*;
use rustix::process::Signal;
use tokio::net::UnixDatagram;
use tokio::process::Command;

struct Supervisor(UnixDatagram);

impl Supervisor {
    fn of(site: &Site) -> (Self, Command) {
        let mut command = site.command("sh");
        command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" --config bhub.toml", env!("CARGO_BIN_EXE_bhd")]);
        command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "200000");
        (Self(UnixDatagram::bind(site.path("notify")).unwrap()), command)
    }

    async fn next(&self) -> String {
        let mut message = Vec::with_capacity(4096);
        soon(self.0.recv_buf(&mut message)).await.unwrap();
        String::from_utf8(message).unwrap()
    }

    async fn until(&self, state: &str) {
        soon(async { while !self.next().await.lines().any(|line| line == state) {} }).await;
    }
}

#[tokio::test]
async fn systemd_hears_of_readiness_clients_reloads_and_the_stop() {
    let site = Site::new(GENERATED);
    let (systemd, command) = Supervisor::of(&site);
    let mut hub = site.start_with(command).await;
    assert_eq!(systemd.next().await, "READY=1\nSTATUS=Serving 0 clients\n");
    let _client = hub.client().await;
    systemd.until("STATUS=Serving 1 client").await;
    systemd.until("WATCHDOG=1").await;

    hub.process.signal(Signal::HUP);
    systemd.until("RELOADING=1").await;
    systemd.until("READY=1").await;
    hub.process.signal(Signal::TERM);
    systemd.until("STOPPING=1").await;
    assert_eq!(hub.process.exit().await, Some(0));
}

#[tokio::test]
async fn a_failed_start_is_never_ready_and_only_a_bad_config_forbids_a_restart() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let second_fails =
        format!("{PLAIN}[[listen]]\naddress = \"{}\"\ntls = false", taken.local_addr().unwrap());
    for (config, code, saying) in
        [(&*second_fails, 1, "the port is in use"), ("nmae = 1", 78, "did you mean name?")]
    {
        let site = Site::new(config);
        let (systemd, command) = Supervisor::of(&site);
        Finished::run(command, "").await.assert_fails(code, saying);
        let only = systemd.next().await;
        assert!(only.starts_with("STATUS=") && only.contains(saying), "{only}");
        assert!(systemd.0.try_recv(&mut [0; 64]).is_err());
    }
}

#[tokio::test]
async fn with_an_inherited_socket_a_connection_made_during_a_restart_waits() {
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let site = Site::new(&PLAIN.replace("localhost:0", &address.to_string()));
    for _ in 0..2 {
        let mut early = Raw::new(tokio::net::TcpStream::connect(address).await.unwrap());
        let mut command = site.command("sh");
        let script = "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" --config bhub.toml 3<&0 </dev/null";
        command
            .args(["-c", script, env!("CARGO_BIN_EXE_bhd")])
            .stdin(OwnedFd::from(socket.try_clone().unwrap()));
        let mut hub = command.stderr(std::process::Stdio::null()).kill_on_drop(true).spawn().unwrap();

        assert_eq!(early.identify().await.get(), 1);
        assert!(site.bhd(&["status"]).await.success().contains("from systemd"));
        hub.kill().await.unwrap();
    }
}
