//! Runs the fuzz targets. Their code is in `hotkey-agent`, beside each parser.

use std::{path::PathBuf, time::Duration};

use xshell::{Shell, cmd};

use crate::setup;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// How long each target runs
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Which targets to run, by their folders in fuzz/seeds [default: all]
    only: Vec<PathBuf>,
}

pub(crate) fn run(shell: &Shell, flags: &Flags) -> anyhow::Result<()> {
    setup::packages(shell, &["g++"])?;
    if cmd!(shell, "cargo fuzz --version").quiet().ignore_stderr().read().is_err() {
        eprintln!("About to install with cargo: cargo-fuzz");
        cmd!(shell, "cargo install --locked cargo-fuzz").run()?;
    }
    let (folder, seconds) =
        (setup::target(shell).join("fuzz"), flags.time.as_secs().max(1).to_string());
    let all = shell.read_dir("fuzz/seeds")?;
    let chosen = if flags.only.is_empty() { &all } else { &flags.only };
    // The parsers are safe Rust, and without a sanitizer they need no nightly.
    let build = ["--sanitizer=none", "--features=libfuzzer", "--codegen-units=16"];
    for name in chosen.iter().filter_map(|path| path.file_name()) {
        let corpus = shell.create_dir(folder.join("corpus").join(name))?;
        cmd!(
            shell,
            "cargo fuzz run {build...} --target-dir {folder} {name} {corpus} fuzz/seeds/{name} --
             -max_total_time={seconds} -timeout=10 -dict=fuzz/dictionary.txt -print_final_stats=1"
        )
        .env("CARGO_PROFILE_RELEASE_LTO", "off")
        .run()?;
    }
    Ok(())
}
