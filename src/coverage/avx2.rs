//! The block operations in AVX2.

use std::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_cmpeq_epi8, _mm256_max_epu8, _mm256_movemask_epi8,
    _mm256_or_si256, _mm256_set1_epi8, _mm256_setzero_si256, _mm256_shuffle_epi8,
    _mm256_srli_epi16, _mm256_testz_si256,
};
use std::mem::transmute;

use super::kernel::{Block, Job, Kernel, bucket};

/// Proof that the processor has AVX2: only [`Avx2::detect`] makes one.
#[derive(Clone, Copy)]
pub struct Avx2(());

/// The bucket of `nibble << shift` for each nibble, once for each 128-bit lane.
const fn nibble_table(shift: u32) -> __m256i {
    let mut table = [0; 32];
    let mut index = 0;
    while index < table.len() {
        table[index] = bucket((index as u8 % 16) << shift);
        index += 1;
    }
    // SAFETY: the sizes agree, and every bit pattern is a valid vector.
    unsafe { transmute::<[u8; 32], __m256i>(table) }
}

const LOW_NIBBLES: __m256i = nibble_table(0);
const HIGH_NIBBLES: __m256i = nibble_table(4);

impl Avx2 {
    #[inline]
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    #[inline]
    pub fn run<J: Job>(self, job: J) -> J::Output {
        #[target_feature(enable = "avx2")]
        fn with_avx2<J: Job>(kernel: Avx2, job: J) -> J::Output {
            job.run(kernel)
        }
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe { with_avx2(self, job) }
    }

    /// Buckets grow with the count, so the larger of the two nibbles' buckets is the byte's.
    #[inline(always)]
    fn buckets(self, counts: __m256i) -> __m256i {
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            let nibble = _mm256_set1_epi8(0x0f);
            let low = _mm256_and_si256(counts, nibble);
            let high = _mm256_and_si256(_mm256_srli_epi16::<4>(counts), nibble);
            _mm256_max_epu8(
                _mm256_shuffle_epi8(LOW_NIBBLES, low),
                _mm256_shuffle_epi8(HIGH_NIBBLES, high),
            )
        }
    }
}

#[inline(always)]
fn halves(block: &Block) -> [__m256i; 2] {
    // SAFETY: the sizes agree, and every bit pattern is a valid vector.
    unsafe { transmute::<Block, [__m256i; 2]>(*block) }
}

impl Kernel for Avx2 {
    #[inline(always)]
    fn is_zero(self, raw: &Block) -> bool {
        let [low, high] = halves(raw);
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            let any = _mm256_or_si256(low, high);
            _mm256_testz_si256(any, any) != 0
        }
    }

    #[inline(always)]
    fn hit_mask(self, raw: &Block) -> u64 {
        let [low, high] = halves(raw);
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            let zero = _mm256_setzero_si256();
            let low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(low, zero)) as u32;
            let high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(high, zero)) as u32;
            !(u64::from(high) << 32 | u64::from(low))
        }
    }

    #[inline(always)]
    fn bucketed(self, raw: &Block) -> Block {
        let [low, high] = halves(raw);
        // SAFETY: the sizes agree, and every bit pattern is a valid block.
        unsafe { transmute::<[__m256i; 2], Block>([self.buckets(low), self.buckets(high)]) }
    }

    #[inline(always)]
    fn is_new(self, raw: &Block, virgin: &Block) -> bool {
        let ([low, high], [unseen_low, unseen_high]) = (halves(raw), halves(virgin));
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe {
            let new = _mm256_or_si256(
                _mm256_and_si256(self.buckets(low), unseen_low),
                _mm256_and_si256(self.buckets(high), unseen_high),
            );
            _mm256_testz_si256(new, new) == 0
        }
    }
}
