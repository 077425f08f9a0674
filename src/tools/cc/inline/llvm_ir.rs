//! Rewrites the coverage calls in LLVM's textual IR. That comes before register allocation, so
//! nothing is spilled around a call that is no longer there.

use super::probe;

const HOOK_CALL: &str = "  call void @__sanitizer_cov_trace_";
/// The width that tells the runtime that the second operand is a table of cases.
const SWITCH: u8 = 0;

pub fn rewrite(ir: &str) -> String {
    let mut out = String::with_capacity(2 * ir.len());
    let (mut pointers, mut is_instrumented) = (None, false);
    for (number, line) in ir.split_inclusive('\n').enumerate() {
        let replacement = Call::parse(line).and_then(|call| match call.hook {
            "pc_guard" if call.arguments.contains("@__sancov_gen_") => {
                is_instrumented = true;
                let style = Pointers::of(call.arguments);
                Some(counter(&call, number, pointers.insert(style)))
            }
            "cmp1" | "const_cmp1" => Some(String::new()),
            "switch" => Some(compare(&call, SWITCH, [0, 1])),
            hook => match hook.split_once("cmp")? {
                ("", width) => Some(compare(&call, width.parse().ok()?, [0, 1])),
                // The compiler passes a constant first; the log has it second.
                ("const_", width) => Some(compare(&call, width.parse().ok()?, [1, 0])),
                _ => None,
            },
        });
        out += replacement.as_deref().unwrap_or(line);
        is_instrumented &= !line.starts_with('}');
        if is_instrumented {
            out.extend(float_compare(line, number));
        }
    }
    if let Some(Pointers { byte, .. }) = pointers {
        // The address of the map is the structure's first field.
        out += &format!("@__rfuzz_module = external hidden global {byte}\n");
    }
    out
}

struct Call<'a> {
    hook: &'a str,
    arguments: &'a str,
    /// The source location, with its leading comma.
    metadata: &'a str,
}

impl<'a> Call<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (hook, rest) = line.strip_prefix(HOOK_CALL)?.split_once('(')?;
        let (arguments, rest) = rest.trim_end().rsplit_once(')')?;
        Some(Self {
            hook,
            arguments,
            metadata: rest.find(',').map_or("", |comma| &rest[comma..]),
        })
    }
}

/// How pointer types are spelt: LLVM 15 stopped naming what they point at.
struct Pointers {
    byte: &'static str,
    to_pointer: &'static str,
}

impl Pointers {
    fn of(argument: &str) -> Self {
        let (byte, to_pointer) = match argument.starts_with("ptr") {
            true => ("ptr", "ptr"),
            false => ("i8*", "i8**"),
        };
        Self { byte, to_pointer }
    }
}

/// Skips zero when it wraps, which would hide the edge.
fn counter(call: &Call, number: usize, pointers: &Pointers) -> String {
    let (guard, at) = (call.arguments, call.metadata);
    let Pointers { byte, to_pointer } = pointers;
    let v = format!("%rfuzz.{number}");
    format!(
        "{v}.edge = load i32, {guard}{at}\n\
         {v}.index = zext i32 {v}.edge to i64{at}\n\
         {v}.map = load {byte}, {to_pointer} @__rfuzz_module{at}\n\
         {v}.counter = getelementptr i8, {byte} {v}.map, i64 {v}.index{at}\n\
         {v}.old = load i8, {byte} {v}.counter{at}\n\
         {v}.sum = add i8 {v}.old, 1{at}\n\
         {v}.wrapped = icmp eq i8 {v}.sum, 0{at}\n\
         {v}.carry = zext i1 {v}.wrapped to i8{at}\n\
         {v}.new = add i8 {v}.sum, {v}.carry{at}\n\
         store i8 {v}.new, {byte} {v}.counter{at}\n"
    )
}

/// The operands stay in whichever registers hold them, and a constant appears only in the stub.
fn compare(call: &Call, width: u8, [left, right]: [u8; 2]) -> String {
    let stub = format!(
        "pushq ${{{left}:q}}\npushq ${{{right}:q}}\npushq $${width}\njmp __rfuzz_probe_entry"
    );
    let template = probe::assembly(&stub).replace('\n', "\\0A");
    // A probe that is on is a call. `alignstack` keeps the function's data out of the red zone.
    format!(
        "call void asm sideeffect alignstack \"{template}\", \"re,re,~{{flags}}\"({}) nounwind{}\n",
        call.arguments, call.metadata
    )
}

/// clang has no hook for these. A probe after the instruction logs its operands' bits.
fn float_compare(line: &str, number: usize) -> Option<String> {
    let (_, instruction) = line
        .strip_prefix("  %")?
        .trim_end()
        .split_once(" = fcmp ")?;
    let (operation, metadata) =
        instruction.split_at(instruction.find(", !").unwrap_or(instruction.len()));
    let metadata = metadata.split(", !").find(|it| it.starts_with("dbg "));
    let metadata = &metadata.map_or(String::new(), |place| format!(", !{place}"));
    // Vectors and constant expressions have more words, and are left alone.
    let (first, right) = operation
        .split_once(", ")
        .filter(|(_, right)| !right.contains(' '))?;
    let mut words = first.rsplit(' ');
    let (left, kind) = (words.next()?, words.next()?);
    let width = [("float", 4), ("double", 8)]
        .into_iter()
        .find(|&(name, _)| name == kind)?
        .1;
    let (v, bits) = (format!("%rfuzz.{number}"), 8 * width);
    let call = Call {
        hook: "",
        arguments: &format!("i{bits} {v}.left, i{bits} {v}.right"),
        metadata,
    };
    Some(format!(
        "{v}.left = bitcast {kind} {left} to i{bits}{metadata}\n\
         {v}.right = bitcast {kind} {right} to i{bits}{metadata}\n{}",
        compare(&call, width, [0, 1])
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opaque_pointers_are_answered_in_kind() {
        let ir = rewrite(&format!(
            "{HOOK_CALL}pc_guard(ptr @__sancov_gen_) #2, !dbg !7\n"
        ));
        assert!(
            ir.contains("load i32, ptr @__sancov_gen_, !dbg !7\n"),
            "{ir}"
        );
        assert!(!ir.contains('*') && !ir.contains("#2"), "{ir}");
    }

    #[test]
    fn other_hooks_are_left_alone() {
        for call in [
            "pc_guard_init(ptr @a, ptr @b)",
            "div4(i32 %1)",
            "cmpf(float %1, float %2)",
        ] {
            let line = format!("{HOOK_CALL}{call}\n");
            assert_eq!(rewrite(&line), line);
        }
    }
}
