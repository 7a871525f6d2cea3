//! `pg-tide slot`

use super::{Global, output};
use crate::error::Result;

pub async fn run(global: &Global) -> Result<()> {
    let connection = global.connect().await?;
    for slot in output::query(&connection, "SELECT * FROM tide.slot_status", &[]).await? {
        output::record(global.output, slot);
    }
    Ok(())
}
