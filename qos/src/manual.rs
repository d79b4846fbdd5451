//! Man pages and shell completions, for packages.

use std::{fs, path::PathBuf};

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::{Shell, generate_to};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to write them
    folder: PathBuf,
}

pub fn main(Args { folder }: &Args) -> Result<()> {
    fs::create_dir_all(folder)?;
    for mut command in [
        crate::Command::command(),
        qos_manager::Args::command(),
        rsvpd::Args::command(),
    ] {
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), folder)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            generate_to(shell, &mut command, &name, folder)?;
        }
    }
    Ok(())
}
