//! Drives `testbins/fleet/doors.c`, whose coverage a campaign has only if it was given the keys.

use std::path::PathBuf;

use crate::common::{Campaign, Instance, Toolchain, build};

/// The doors that lead to two distinct crashes.
pub const CRASHING: [u8; 2] = [6, 7];

pub fn target() -> PathBuf {
    build("fleet/doors.c", Toolchain::Afl440)
}

/// A campaign whose seeds open `doors`. Its timeout allows for an overloaded machine.
pub fn campaign(doors: &[u8]) -> Campaign {
    let campaign = Campaign::new(target()).flags(["-t", "10000"]);
    let give = |campaign: Campaign, &door| campaign.seed(format!("key-{door}"), key(door));
    doors.iter().fold(campaign, give)
}

pub fn key(door: u8) -> Vec<u8> {
    let secret = (u64::from(door) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    [[door].as_slice(), &secret.to_le_bytes()].concat()
}

/// Hands a key to a running campaign, as afl-addseeds would.
pub fn add_key(campaign: &Campaign, door: u8) {
    let name = format!("out/addseeds/queue/id:{door:06},time:0,execs:0,orig:key");
    campaign.scratch.write(name, key(door));
}

pub fn has_keys(instance: &Instance, doors: &[u8]) -> bool {
    let queue = instance.contents("queue");
    doors.iter().all(|&door| queue.contains(&key(door)))
}
