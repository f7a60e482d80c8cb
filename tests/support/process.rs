//! The real programs, run to their end or watched as they go.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::soon;

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    pub bytes: Vec<u8>,
}

impl Finished {
    pub async fn run(mut command: Command, stdin: impl Into<Vec<u8>>) -> Self {
        let mut child = piped(&mut command);
        let (mut pipe, stdin) = (child.stdin.take().unwrap(), stdin.into());
        // A program may exit without reading.
        tokio::spawn(async move { pipe.write_all(&stdin).await });
        let output = soon(child.wait_with_output()).await.unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
            bytes: output.stdout,
        }
    }

    /// The output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, saying: &str) {
        assert!(
            self.code == Some(code) && self.stderr.contains(saying),
            "expected {code} and {saying:?}: {self:?}"
        );
    }
}

fn piped(command: &mut Command) -> Child {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}

pub struct Running {
    pub child: Child,
    pub stdout: Option<Lines<BufReader<ChildStdout>>>,
    stderr: watch::Receiver<Vec<String>>,
    reading: watch::Sender<bool>,
    reader: JoinHandle<()>,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = piped(&mut command);
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let ((log, stderr), (reading, mut may_read)) = (watch::channel(Vec::new()), watch::channel(true));
        let reader = tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                log.send_modify(|log| log.push(line));
                if may_read.wait_for(|may| *may).await.is_err() {
                    break;
                }
            }
        });
        Self {
            stdout: child.stdout.take().map(|stdout| BufReader::new(stdout).lines()),
            child,
            stderr,
            reading,
            reader,
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().unwrap() as i32).unwrap()
    }

    /// The KiB of this field in its `/proc` status, such as `VmRSS`.
    #[allow(dead_code, reason = "the benchmarks use it")]
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Stops the process, and waits until it has stopped.
    pub async fn freeze(&self) {
        self.signal(Signal::STOP);
        let stat = format!("/proc/{}/stat", self.pid());
        super::eventually(async || std::fs::read_to_string(&stat).unwrap().contains(") T")).await;
    }

    pub fn read_stderr(&self, read: bool) {
        self.reading.send_replace(read);
    }

    pub fn log(&self) -> Vec<String> {
        self.stderr.borrow().clone()
    }

    /// The first line of stderr with this in it, once there is one.
    pub async fn logged(&self, words: &str) -> String {
        let find = |log: &Vec<String>| log.iter().find(|line| line.contains(words)).cloned();
        let mut stderr = self.stderr.clone();
        // The outcome holds a read lock, and a second one would deadlock with a waiting writer.
        drop(tokio::time::timeout(super::PATIENCE, stderr.wait_for(|log| find(log).is_some())).await);
        find(&self.log()).unwrap_or_else(|| panic!("no {words:?} in {:#?}", self.log()))
    }

    pub async fn line(&mut self) -> String {
        let line = soon(self.stdout.as_mut().unwrap().next_line()).await.unwrap();
        line.unwrap_or_else(|| panic!("stdout ended: {:#?}", self.log()))
    }

    /// The exit status, once all of stderr is in the log.
    pub async fn exit(&mut self) -> Option<i32> {
        let _open_until_the_end = self.child.stdin.take();
        let code = soon(self.child.wait()).await.unwrap().code();
        soon(&mut self.reader).await.unwrap();
        code
    }
}
