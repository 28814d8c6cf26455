//! The man pages and shell completions that the package installs.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

/// Write man pages and shell completions under a folder that stands for /usr/share.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs manuals /usr/local/share")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/tactfs"),
    (Shell::Zsh, "zsh/vendor-completions/_tactfs"),
    (Shell::Fish, "fish/vendor_completions.d/tactfs.fish"),
];

fn save(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let saved = fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| fs::write(path, contents));
    saved.with_context(|| format!("cannot write {path:?}"))
}

fn write_pages(command: &Command, directory: &Path) -> Result<()> {
    // Left to clap_mangen, examples would be headed EXTRA and run together.
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let man = Man::new(command.clone().after_help(None)).section("8").manual("System Administration");
    let (man, mut page) = (man.source(concat!("tactfs ", env!("CARGO_PKG_VERSION"))), Vec::new());
    man.render(&mut page)?;
    let mut roff = clap_mangen::roff::Roff::new();
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    roff.text([clap_mangen::roff::roman(examples.replace("Example:\n", "").replace("Examples:\n", ""))]);
    roff.control("fi", []).control("SH", ["SEE ALSO"]);
    roff.text([clap_mangen::roff::roman("tactfs(8), and the manual in /usr/share/doc/tactfs")]);
    page.extend(roff.to_roff().into_bytes());
    save(&directory.join("man/man8").join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|inner| write_pages(inner, directory))
}

/// `helpers` are the hidden subcommands of `root` that are installed as programs of their own.
pub fn run(Arguments { directory }: &Arguments, root: &Command, helpers: &[&str]) -> Result<()> {
    // clap_complete would offer hidden subcommands too.
    let mut public = Command::new("tactfs")
        .version(env!("CARGO_PKG_VERSION"))
        .about(root.get_about().cloned().unwrap_or_default())
        .after_help(root.get_after_help().cloned().unwrap_or_default())
        .subcommand_required(true)
        .disable_help_subcommand(true)
        .subcommands(root.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
    public.build();
    write_pages(&public, directory)?;
    for helper in helpers.iter().filter_map(|name| root.find_subcommand(name)) {
        write_pages(helper, directory)?;
    }
    COMPLETIONS.into_iter().try_for_each(|(shell, path)| {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut public, "tactfs", &mut script);
        save(&directory.join(path), script)
    })
}
