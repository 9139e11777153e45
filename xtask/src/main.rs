//! `cargo xtask`: each subcommand installs what it lacks, and says so first.

mod bench;
mod build_ebpf;
mod demo;
mod dist;
mod fuzz;
mod lint;
mod screenshot;
mod setup;
mod soak;
mod test;
mod toolchain;

use std::path::Path;

use clap::Parser;
use xshell::Shell;

/// Sets up, builds, tests and measures hotkey
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Show a key turn hot and be mitigated, on a real Redis in a network namespace of its own
    Demo,
    /// Run every test
    Test {
        /// Passed on to the test programs, such as part of a test's name
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Check formatting, and run the linters over all code
    Lint,
    /// Compile hotkey-ebpf into the object that the agent embeds
    BuildEbpf,
    /// Measure hotkey beside its peers
    Bench(bench::Flags),
    /// Run the parsers under libFuzzer
    Fuzz(fuzz::Flags),
    /// Run verified load through every kind of fault
    Soak(soak::Flags),
    /// Make the tarball, the Debian package and the container image, in target/dist
    Dist(dist::Flags),
    /// Take the README's picture of the dashboard anew
    Screenshot,
}

fn main() -> anyhow::Result<()> {
    let shell = Shell::new()?;
    shell.change_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").canonicalize()?);
    match Task::parse() {
        Task::Demo => demo::run(&shell),
        Task::Test { arguments } => test::run(&shell, &arguments),
        Task::Dist(flags) => dist::run(&shell, &flags),
        Task::Screenshot => {
            screenshot::run(&shell, &shell.current_dir().join("docs/dashboard.png"))
        }
        Task::Fuzz(flags) => fuzz::run(&shell, &flags),
        Task::Soak(flags) => soak::run(&shell, &flags),
        Task::Lint => lint::run(&shell),
        Task::BuildEbpf => build_ebpf::run(&shell),
        Task::Bench(flags) => bench::run(&shell, &flags),
    }
}
