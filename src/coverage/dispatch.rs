//! Chooses the kernel.

use super::kernel::{Job, Portable};

/// Runs a job on the fastest kernel that this processor has.
#[inline]
pub fn dispatch<J: Job>(job: J) -> J::Output {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = super::avx2::Avx2::detect() {
        return avx2.run(job);
    }
    job.run(Portable)
}
