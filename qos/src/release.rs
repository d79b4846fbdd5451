//! `qos release`.

use anyhow::Result;
use qos_proto::{Daemon, v1};

use crate::{
    exit::block_on,
    status::within,
    target::{self, failure, summary, title},
};

/// End a reservation or a limit
///
/// A `qos reserve` that holds it ends too. A program under `qos run` goes on, as best effort.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Its handle or its name, as `qos status` shows them; a program's name takes in its downloads
    #[arg(value_name = "HANDLE|NAME")]
    target: String,
}

pub fn main(args: &Args) -> Result<()> {
    block_on(within(Daemon::Manager, async {
        let (mut client, target) = target::find(&args.target).await?;
        for one in &target.named {
            let request = v1::DeleteRequest { handle: one.handle };
            client.delete(request).await.map_err(failure)?;
            say!("released {}: {}", title(one), summary(one));
        }
        Ok(())
    }))
}
