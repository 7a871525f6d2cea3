//! The reverse driver: from a source to an inbox.

use super::{Context, Controls, Spec};
use crate::{
    backend::{self, Origin, Settings, Subscriber},
    error::{Error, Result},
};

pub struct Reverse {
    origin: Box<dyn Origin>,
}

/// Checks the pipeline's configuration without touching the network.
pub fn configure(spec: &Spec, context: &Context) -> Result<Reverse> {
    let mut settings = Settings::new(&spec.config, &context.host.secrets)?;
    let subscriber = Subscriber {
        pipeline: spec.name.clone(),
        relay_group: context.relay_group.clone(),
        batch_size: spec.batch_size,
    };
    let origin = backend::find_source(&spec.backend)?(&mut settings, &subscriber, &context.host)?;
    settings.finish()?;
    Ok(Reverse { origin })
}

impl Reverse {
    pub fn describe(&self) -> String {
        self.origin.describe()
    }

    pub async fn probe(&self) -> Result<()> {
        self.origin.probe().await
    }

    /// Retries outages for ever. Returns `Ok` once stopped or when the input has ended.
    pub async fn run(self, _controls: Controls) -> Result<()> {
        Err(Error::config(
            "this build has no reverse driver",
            "disable the pipeline",
        ))
    }
}
