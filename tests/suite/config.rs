//! How `bhd` starts: its flags and its config file.

use crate::support::*;

#[tokio::test]
async fn check_validates_everything_and_writes_nothing() {
    let site = Site::new(&GENERATED.replace("\"server.", "\"certs/server."));
    let report = site.bhd(&["--check"]).await.success();
    assert!(
        report.contains("will write certs/ca.pem") && report.ends_with("bhub.toml is valid\n"),
        "{report}"
    );
    assert_eq!(site.files(), ["bhub.toml"]);

    site.write("bhub.toml", format!("{GENERATED}client_ca = \"absent.pem\""));
    site.bhd(&["--check"]).await.assert_fails(1, "cannot read client_ca absent.pem: no such file");
    site.bhd(&[]).await.assert_fails(1, "cannot read client_ca absent.pem");
    assert_eq!(site.files(), ["bhub.toml"]);
}

#[tokio::test]
async fn a_misspelled_key_is_refused_with_file_line_and_the_nearest_real_key() {
    let site = Site::new(&GENERATED.replace("generate", "genrate"));
    site.bhd(&[]).await.assert_fails(1, "bhub.toml:6: unknown key genrate; did you mean generate?");
}

#[tokio::test]
async fn a_config_saved_on_windows_just_works() {
    let text = format!("\u{feff}# café\nname = \"notepad\"\n{PLAIN}").replace('\n', "\r\n");
    let (little, big) =
        (text.encode_utf16().flat_map(u16::to_le_bytes), text.encode_utf16().flat_map(u16::to_be_bytes));
    for saved in [little.collect(), big.collect(), text.clone().into_bytes()] {
        let site = Site::new("");
        site.write("bhub.toml", saved);
        site.start().await.process.logged("ready as notepad").await;
    }
}

#[tokio::test]
async fn a_config_that_is_not_a_file_is_refused_at_once() {
    for path in ["/dev/zero", "."] {
        let mut command = Site::new("").command(env!("CARGO_BIN_EXE_bhd"));
        command.current_dir("/").args(["--config", path]);
        Finished::run(command, "").await.assert_fails(1, "it is not a regular file");
    }
}

#[tokio::test]
async fn relative_paths_start_at_the_configs_folder() {
    let site = Site::new("");
    std::fs::create_dir(site.path("etc")).unwrap();
    site.write("etc/hub.toml", GENERATED.replace("\"server.", "\"../server."));
    let mut command = site.command(env!("CARGO_BIN_EXE_bhd"));
    command.args(["--config", "etc/hub.toml"]);
    assert_relays(&mut site.start_with(command).await.client().await).await;
}

#[tokio::test]
async fn a_port_in_use_is_named_and_the_port_flag_moves_the_listener() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let site = Site::new(&PLAIN.replace(":0", &format!(":{port}")));
    site.bhd(&[]).await.assert_fails(1, &format!("cannot listen on 127.0.0.1:{port}: the port is in use"));

    let hub = site.start_with(site.bhd_command(&["-p", "0"])).await;
    assert_relays(&mut hub.client().await).await;
    site.bhd(&["-p", "0", "status"]).await.success();
}

#[tokio::test]
async fn with_no_config_the_hub_runs_on_loopback_and_says_where_its_certificates_are() {
    let site = Site::new("");
    let mut command = site.command(env!("CARGO_BIN_EXE_bhd"));
    if std::path::Path::new("/etc/bhub.toml").exists() {
        // The package is installed here, so its config is the one to be found.
        command.arg("--check");
        return assert!(format!("{:?}", Finished::run(command, "").await).contains("/etc/bhub.toml"));
    }
    command.args(["-p", "0"]);
    let hub = site.start_with(command).await;
    assert!(hub.addresses.iter().all(|address| address.ip().is_loopback()));
    let line = hub.process.logged("clients connect with --ca ").await;
    let ca = line.split_once("--ca ").unwrap().1;
    assert!(ca.ends_with(".local/state/bhub/ca.pem"));
    hub.builder().ca_file(ca).connect(&hub.address()).await.unwrap();
}

#[tokio::test]
async fn a_listener_off_loopback_is_warned_about_when_plain_or_open() {
    let site = Site::new("[[listen]]\naddress = \"0.0.0.0:3030\"\ntls = false");
    let report = site.bhd(&["--check"]).await.success();
    assert!(
        report.contains("0.0.0.0:3030 has tls = false") && report.contains("0.0.0.0:3030 is open"),
        "{report}"
    );
    assert_eq!(Site::new(PLAIN).bhd(&["--check"]).await.success(), "bhub.toml is valid\n");
}
