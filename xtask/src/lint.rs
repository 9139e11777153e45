//! Every check that needs no running code.

use std::path::{Path, PathBuf};

use xshell::{Shell, cmd};

use crate::{setup, toolchain::Toolchain};

const DASHBOARD: &str = "hotkey-agent/src/api/dashboard";

pub(crate) fn run(shell: &Shell) -> anyhow::Result<()> {
    setup::packages(shell, &["flake8", "lua-check", "mypy", "shellcheck"])?;
    rust(shell)?;
    python(shell)?;
    lua(shell)?;
    javascript(shell)?;
    cmd!(shell, "shellcheck .ci/run tests/guest/init deploy/debian/postinst deploy/debian/prerm")
        .run()?;
    // Installing its package would start a server.
    let prometheus =
        setup::unpacked(shell, "prometheus", &setup::target(shell).join("prometheus"))?;
    cmd!(
        shell,
        "{prometheus}/usr/bin/promtool check rules --lint-fatal deploy/monitoring/alerts.yaml"
    )
    .run()?;
    manifests(shell)
}

fn rust(shell: &Shell) -> anyhow::Result<()> {
    cmd!(shell, "cargo fmt --all --check").run()?;

    cmd!(shell, "cargo clippy --locked --workspace --all-targets --all-features -- -D warnings")
        // Nothing is linked, so libFuzzer need not be compiled.
        .env("CUSTOM_LIBFUZZER_PATH", "unused/libfuzzer.a")
        .run()?;
    // With the same dependencies, which are then not checked twice.
    cmd!(shell, "cargo check --locked --workspace").run()?;
    let toolchain = Toolchain::find_or_install(shell)?;
    Ok(toolchain.cargo(shell, "clippy")?.args(["--", "-D", "warnings"]).run()?)
}

fn python(shell: &Shell) -> anyhow::Result<()> {
    cmd!(shell, "flake8 tests/clients").run()?;
    let cache = setup::target(shell).join("mypy");
    let strictness = ["--strict", "--disable-error-code=import", "--allow-untyped-calls"];
    Ok(cmd!(shell, "mypy {strictness...} --cache-dir {cache} tests/clients").run()?)
}

/// Redis gets each script behind its folder's prelude, if it has one, and so does the linter.
fn lua(shell: &Shell) -> anyhow::Result<()> {
    for (folder, prelude) in [("fleet/store", Some("registry.lua")), ("spread/scripts", None)] {
        let folder = Path::new("hotkey-agent/src").join(folder);
        let start =
            prelude.map(|it| shell.read_file(folder.join(it))).transpose()?.unwrap_or_default();
        let is_script = |path: &PathBuf| {
            path.extension().is_some_and(|it| it == "lua")
                && !prelude.is_some_and(|it| path.ends_with(it))
        };
        for script in shell.read_dir(&folder)?.into_iter().filter(is_script) {
            // No script uses all of its prelude.
            let options = ["--std=lua51", "--max-line-length=110", "--ignore=211/.*", "--quiet"];
            let globals = ["redis", "cjson", "cmsgpack", "struct", "KEYS", "ARGV"];
            cmd!(shell, "luacheck - --filename {script} {options...} --read-globals {globals...}")
                .stdin(start.clone() + &shell.read_file(&script)?)
                .run()?;
        }
    }
    Ok(())
}

fn javascript(shell: &Shell) -> anyhow::Result<()> {
    let tools = setup::target(shell).join("javascript");
    if !tools.join("node_modules").exists() {
        if cmd!(shell, "npm --version").quiet().read().is_err() {
            setup::packages(shell, &["npm"])?;
        }
        let packages = ["eslint@9", "@eslint/js@9", "typescript@5"];
        eprintln!("About to install in {}: {}", tools.display(), packages.join(" "));
        cmd!(shell, "npm install --silent --no-audit --prefix {tools} {packages...}").run()?;
    }
    shell.copy_file(format!("{DASHBOARD}/dashboard.js"), tools.join("dashboard.mjs"))?;
    // TypeScript knows the browser's names.
    let rules = "import js from '@eslint/js';\n\
                 export default [js.configs.recommended, { rules: { 'no-undef': 'off' } }];\n";
    shell.write_file(tools.join("eslint.config.mjs"), rules)?;
    let _inside = shell.push_dir(&tools);
    cmd!(shell, "node_modules/.bin/eslint dashboard.mjs").run()?;
    let options = ["--noEmit", "--allowJs", "--checkJs", "--strict", "--target", "es2022"];
    Ok(cmd!(shell, "node_modules/.bin/tsc {options...} dashboard.mjs").run()?)
}

fn manifests(shell: &Shell) -> anyhow::Result<()> {
    let tools = setup::python_tool(shell, "kubernetes-validate", "kubernetes-validate")?;
    let files =
        cmd!(shell, "find deploy/kubernetes -name *.yaml -not -name kustomization.yaml").read()?;
    let files = files.lines();
    Ok(cmd!(shell, "{tools}/bin/kubernetes-validate --strict {files...}").run()?)
}
