//! What `--confine` has refused a target. Landlock tells only the kernel's audit log, so a copy of
//! the target is traced.

mod calls;
mod refusal;
mod registers;
mod substitutes;
mod watch;

pub use refusal::{Refusal, cure, with_refusals};
pub use watch::RefusalWatch;
