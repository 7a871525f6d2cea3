//! `pg-tide doctor`

use serde_json::json;

use super::{Global, examples, global::Style, output};
use crate::{
    error::{Error, Result},
    operate::{Finding, Level, doctor, words::count},
};

#[derive(clap::Args)]
#[command(after_help = examples!(
    "pg-tide doctor",
    "pg-tide doctor --strict --output json",
    "\nExits with 0 if no check failed, and with 1 otherwise.",
))]
pub struct Args {
    /// Exit with 1 for warnings too
    #[arg(long)]
    strict: bool,
}

pub async fn run(global: &Global, args: Args) -> Result<()> {
    let findings = match global.context() {
        Ok(context) => doctor::examine(&context).await,
        Err(error) => vec![Finding::from_error("connection", &error)],
    };
    let at = |level| findings.iter().filter(|f| f.level == level).count() as i64;
    let (failures, warnings) = (at(Level::Failed), at(Level::Warning));
    let is_ok = failures == 0 && (warnings == 0 || !args.strict);
    let summary = format!(
        "{}, {}",
        count(failures, "failure"),
        count(warnings, "warning")
    );
    match global.output {
        Style::Json => output::json(json!({"ok": is_ok, "findings": findings})),
        Style::Text if is_ok => {
            _ = output::print(&format!("{}\n\n{summary}", output::findings(&findings)))
        }
        Style::Text => _ = output::print(&(output::findings(&findings) + "\n")),
    }
    is_ok.then_some(()).ok_or_else(|| Error::outage(summary))
}
