//! Running the `ndv` binary.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;

pub fn ndv(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ndv"));
    command.current_dir(folder).args(arguments).env("HOME", folder).env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

/// Standard output if the command succeeds, and standard error if it fails without a panic.
pub fn outcome(command: &mut Command, input: &str) -> Result<String, String> {
    outcome_and_warnings(command, input).map(|(output, _)| output)
}

pub fn outcome_and_warnings(command: &mut Command, input: &str) -> Result<(String, String), String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(matches!(output.status.code(), Some(0..=2)) && !stderr.contains("panicked"), "{command:?}: {stderr}");
    if output.status.success() { Ok((stdout, stderr)) } else { Err(stderr) }
}

/// The JSON report, with standard error as its field `warnings`.
pub fn analyze(folder: &Path, arguments: &[&str]) -> Result<Value, String> {
    let (json, warnings) = outcome_and_warnings(ndv(folder, &["analyze", "--format", "json"]).args(arguments), "")?;
    let mut analysis: Value = serde_json::from_str(&json).unwrap();
    analysis["warnings"] = warnings.into();
    Ok(analysis)
}

/// One field of each column of an analysis.
pub fn each(analysis: &Value, field: &str) -> Value {
    analysis["columns"].as_array().unwrap().iter().map(|column| column[field].clone()).collect()
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A process that listens on loopback, and is killed when dropped.
pub struct Server(Child);

impl Server {
    pub fn start(command: &mut Command, port: u16) -> std::io::Result<Self> {
        let server = Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        for _ in 0..1200 {
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return Ok(server);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        panic!("{command:?} did not listen");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}
