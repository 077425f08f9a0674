//! Rewrites the coverage calls in gcc's assembly. Where a call was, the flags and every register
//! that a callee may change are free.

use std::borrow::Cow;
use std::mem;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::gcc_flow::{self, Counter, Plan};
use super::gcc_lines::{self, HOOK, Line, LineKind};
use super::probe;

/// Leaves the variable's offset in %rax. In a program the linker makes this a constant; in a
/// library, unlike the other fast models, it cannot make `dlopen` fail.
const FIND_PREVIOUS_BLOCK: &str = "\
    leaq __rfuzz_previous_block@TLSDESC(%rip), %rax\n\
    call *__rfuzz_previous_block@TLSCALL(%rax)\n";

/// A guard like clang's, in the function's own group so that duplicates leave none behind.
const LOAD_GUARD: &str = "\
    .pushsection __sancov_guards, \"aw?\", @progbits\n\
    .balign 4\n\
    8190: .long 0\n\
    .popsection\n\
    movl 8190b(%rip), %ecx\n";

/// Counts edge %ecx, and skips zero when it wraps. The map is the module's first field.
const COUNT: &str = "\
    addq __rfuzz_module(%rip), %rcx\n\
    movzbl (%rcx), %edx\n\
    addb $1, %dl\n\
    adcb $0, %dl\n\
    movb %dl, (%rcx)\n";

pub fn rewrite(assembly: &str) -> String {
    let lines = gcc_lines::parse(assembly);
    let plans = gcc_flow::plan(&lines);
    let seed = xxh3_64(assembly.as_bytes());
    let mut out: Vec<_> = lines.iter().map(|it| Cow::from(it.text)).collect();
    for (at, line) in lines.iter().enumerate() {
        match line.kind {
            LineKind::Block { is_tail } => {
                let id = xxh3_64_with_seed(&at.to_le_bytes(), seed) as u32;
                let end = if is_tail { "ret\n" } else { "" };
                out[at] = (block(plans[&at], id) + end).into();
            }
            LineKind::Compare(hook) => {
                let mut stub = String::new();
                for index in argument_moves(&lines[..at]) {
                    stub.insert_str(0, &mem::take(&mut out[index]));
                }
                // The runtime does not log single bytes.
                out[at] = match hook.ends_with("cmp1") {
                    true => "".into(),
                    false => probe::assembly(&format!("{stub}jmp {HOOK}{hook}")).into(),
                };
            }
            _ => {}
        }
    }
    out.concat()
}

/// The same hash as `afl-rt/runtime/edges.c` makes of the calls that remain.
fn block(plan: Plan, id: u32) -> String {
    let mut code = String::new();
    if plan.counter == Counter::Hashed || plan.is_remembered {
        code += FIND_PREVIOUS_BLOCK;
    }
    match plan.counter {
        Counter::Implied => {}
        Counter::Own => code.extend([LOAD_GUARD, COUNT]),
        Counter::Hashed => {
            // The runtime counts the uses of the mask with %ecx, to size the map.
            code += &format!(
                "movl %fs:(%rax), %ecx\n\
                 xorl ${id}, %ecx\n\
                 andl __rfuzz_hashed_mask(%rip), %ecx\n\
                 addl __rfuzz_hashed_first(%rip), %ecx\n\
                 {COUNT}"
            );
        }
    }
    if plan.is_remembered {
        code += &format!("movl ${}, %fs:(%rax)\n", id >> 1);
    }
    code
}

/// The last lines, latest first, that only put a register or a constant in an argument. They can
/// wait until the probe is on.
fn argument_moves<'a>(before: &'a [Line]) -> impl Iterator<Item = usize> + 'a {
    let code = before.iter().enumerate().rev();
    code.filter(|(_, line)| line.kind != LineKind::Note)
        .take_while(|(_, line)| is_argument_move(line.kind))
        .map(|(index, _)| index)
}

fn is_argument_move(kind: LineKind) -> bool {
    let LineKind::Other { mnemonic, operands } = kind else {
        return false;
    };
    let Some((from, to @ ("%edi" | "%esi" | "%rdi" | "%rsi"))) = operands.rsplit_once(", ") else {
        return false;
    };
    // A stub runs with a return address on the stack.
    let is_unaffected = !from.contains("sp") && !from.contains('@');
    // A load stays, since it may be where the program crashes.
    let is_load = !from.starts_with(['%', '$']) || from.contains(':');
    match mnemonic {
        "xorl" => from == to,
        "leal" | "leaq" => is_unaffected,
        _ => mnemonic.starts_with("mov") && is_unaffected && !is_load,
    }
}
