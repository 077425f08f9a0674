//! The assembly of a compare probe, as `afl-rt/runtime/probes.c` expects to find it.

/// A five-byte `nop`, and out of line a mark, the way back to the `nop`, and `stub`. The runtime
/// overwrites the `nop` with a call to `stub`.
///
/// A subsection, unlike a table in a section of its own, stays or goes with its function when the
/// linker drops duplicates or collects garbage.
pub fn assembly(stub: &str) -> String {
    format!(
        "8191: .byte 0x0f, 0x1f, 0x44, 0x00, 0x00\n\
         .subsection 8191\n\
         .quad 0xf1c7e9a3d5b70b0f\n\
         .long 8191b - .\n\
         {stub}\n\
         .subsection 0\n"
    )
}
