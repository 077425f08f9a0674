//! What `status`, `triage` and `report` share: reaching a campaign and reading its figures.

use std::path::Path;

use super::Context;
use crate::config::Remote;
use crate::status::{Phase, Snapshot};
use crate::store::read::Instance;

pub fn remote(url: &Path, instance_role: bool, context: &Context) -> Remote {
    Remote {
        url: url.to_string_lossy().into_owned(),
        host: None,
        instance_role,
        settings: context.aws.clone(),
    }
}

/// The instance's last figures, corrected by what its directory shows now.
pub fn figures(instance: &Instance) -> Snapshot {
    let mut status = instance.snapshot().unwrap_or_default();
    status.instance.clone_from(&instance.name);
    // afl-fuzz writes its figures once a minute, and not at all when it is killed.
    let found = &mut status.findings;
    found.saved_crashes = found.saved_crashes.max(instance.crashes().len() as u32);
    found.saved_hangs = found.saved_hangs.max(instance.hangs().len() as u32);
    with_liveness(status, instance.is_running())
}

pub fn with_liveness(mut status: Snapshot, is_alive: bool) -> Snapshot {
    if !is_alive {
        status.phase = Phase::Stopped;
        (status.runs.per_second, status.runs.per_second_last_minute) = (0.0, 0.0);
    } else if status.phase == Phase::Stopped {
        status.phase = Phase::Starting;
    }
    status
}
