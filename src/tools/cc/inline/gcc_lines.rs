//! Reads gcc's x86-64 assembly, just far enough to follow the flow of control.

pub const HOOK: &str = "__sanitizer_cov_trace_";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineKind<'a> {
    /// The call that reports a basic block. As a tail call, it also leaves the function.
    Block {
        is_tail: bool,
    },
    /// The call that reports a comparison, with the end of its hook's name.
    Compare(&'a str),
    /// A label that only this file can jump to.
    Label(&'a str),
    /// A label that anything can reach.
    Symbol,
    Jump {
        to: &'a str,
        is_conditional: bool,
    },
    /// Any code may run before the next line does: a call, or the program's own assembly.
    Detour,
    /// A return, or a jump to somewhere unknown.
    Exit,
    /// A directive, a comment or a label for the debugger.
    Note,
    Other {
        mnemonic: &'a str,
        operands: &'a str,
    },
}

pub struct Line<'a> {
    pub text: &'a str,
    pub kind: LineKind<'a>,
}

pub fn parse(assembly: &str) -> Vec<Line<'_>> {
    let mut is_programs_own = false;
    let lines = assembly.split_inclusive('\n').map(|text| {
        is_programs_own = text == "#APP\n" || is_programs_own && text != "#NO_APP\n";
        let kind = match is_programs_own {
            true => LineKind::Detour,
            false => kind_of(text),
        };
        Line { text, kind }
    });
    lines.collect()
}

/// The labels such as `.L7` that a line names.
pub fn labels_in(text: &str) -> impl Iterator<Item = &str> {
    text.match_indices(".L").filter_map(|(at, prefix)| {
        let digits = text[at + prefix.len()..].bytes();
        let count = digits.take_while(u8::is_ascii_digit).count();
        (count > 0).then(|| &text[at..at + prefix.len() + count])
    })
}

fn is_label(word: &str) -> bool {
    labels_in(word).next() == Some(word)
}

fn kind_of(text: &str) -> LineKind<'_> {
    let code = text.split('#').next().unwrap_or_default().trim();
    match code.strip_suffix(':') {
        Some(name) if is_label(name) => return LineKind::Label(name),
        Some(name) if !name.starts_with('.') => return LineKind::Symbol,
        _ if code.is_empty() || code.starts_with('.') => return LineKind::Note,
        _ => {}
    }
    let code = code.strip_prefix("notrack ").unwrap_or(code);
    let (mnemonic, operands) = code.split_once(['\t', ' ']).unwrap_or((code, ""));
    // As `name`, `name@PLT` or `*name@GOTPCREL(%rip)`.
    let hook = operands.trim_start_matches('*').strip_prefix(HOOK);
    match (mnemonic, hook.and_then(|it| it.split('@').next())) {
        ("call" | "jmp", Some("pc")) => LineKind::Block {
            is_tail: mnemonic == "jmp",
        },
        ("call", Some(hook)) if hook.contains("cmp") || hook == "switch" => LineKind::Compare(hook),
        ("call", _) => LineKind::Detour,
        _ if mnemonic.starts_with('j') && is_label(operands) => LineKind::Jump {
            to: operands,
            is_conditional: mnemonic != "jmp",
        },
        ("jmp" | "ret" | "ud2", _) => LineKind::Exit,
        _ if mnemonic.starts_with('j') || operands == "ret" => LineKind::Detour,
        _ => LineKind::Other { mnemonic, operands },
    }
}
