//! Measurements that need a process with no past.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

/// Runs this program again, and returns what it prints.
pub fn in_new_process(arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(arguments).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{arguments:?}: {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}
