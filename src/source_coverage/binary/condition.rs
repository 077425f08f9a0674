//! Works out which compare decides a branch, and what the compare must find for one of its sides.

use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::blocks::calls_hook;
use super::elf::ElfFile;
use super::{inline_memcmp, runtime};
use crate::compare::Operand;

/// Where a probe finds a value, just before the compare.
#[derive(Clone, Copy)]
pub enum ProbeValue {
    /// The compare's own operand of this number.
    Operand(u32),
    Register(Register),
    Constant(u64),
    /// The address that the instruction reads.
    Address,
    /// The address of these bytes.
    Bytes(Operand),
}

/// How closeness is measured. The order is that of `afl-rt/coverage/x86_64/operands.c`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ProbeKind {
    Equality,
    Signed,
    Unsigned,
    Memory,
    Text,
    FoldedText,
}

/// A compare whose operands are to be logged. The wanted value is on the right, if that is known.
#[derive(Clone, Copy)]
pub struct OperandProbe {
    pub address: u64,
    pub kind: ProbeKind,
    pub left: ProbeValue,
    pub right: ProbeValue,
    /// The integers' width, or the most bytes that are compared.
    pub length: ProbeValue,
}

pub struct BranchCondition {
    pub probe: OperandProbe,
    /// How the left operand must stand to the right one.
    pub relation: &'static str,
    /// What was taken from the value first: the lowest case of a `switch`, or the start of a range.
    pub bias: u64,
    /// The right operand is known to be a constant.
    pub is_oriented: bool,
}

/// `code` is a function up to and including a conditional jump, whose block starts at `block`.
pub fn of_branch(
    elf: &ElfFile,
    code: &[Instruction],
    block: u64,
    is_taken: bool,
) -> Option<BranchCondition> {
    let (jump, before) = code.split_last()?;
    let mut jump = *jump;
    if !is_taken {
        jump.negate_condition_code();
    }
    let at = flag_setter(before, &jump)?;
    let (compare, before) = (&before[at], &before[..at]);
    let (relation, kind) = relation(jump.condition_code())?;
    if merges_pieces(compare, before) {
        let own = &before[before.partition_point(|it| it.ip() < block)..];
        let found = inline_memcmp::find(elf, own).filter(|_| kind == ProbeKind::Equality)?;
        let probe = OperandProbe {
            address: found.first_load,
            kind: ProbeKind::Memory,
            left: ProbeValue::Address,
            right: ProbeValue::Bytes(found.constant),
            length: ProbeValue::Constant(found.constant.bytes().len() as u64),
        };
        return Some(BranchCondition {
            probe,
            relation,
            bias: 0,
            is_oriented: true,
        });
    }
    let mut probe = integer_probe(compare, kind).filter(|_| compare.ip() >= block)?;
    let is_signed_test = matches!(jump.condition_code(), ConditionCode::s | ConditionCode::ns);
    let is_against_zero = matches!(probe.right, ProbeValue::Constant(0));
    if is_signed_test && !is_against_zero {
        return None;
    }
    if is_against_zero && let Some(call) = result_call(elf, before, compare) {
        let name = elf.callee(&before[call]).map(|callee| callee.name);
        if let Some(found) = name.and_then(|name| of_call(elf, name, &before[..=call], relation)) {
            return Some(found);
        }
    }
    // Against zero, the distance in a direction is the distance itself.
    if is_against_zero && probe.kind == ProbeKind::Equality {
        probe.kind = ProbeKind::Signed;
    }
    let is_oriented = matches!(probe.right, ProbeValue::Constant(_));
    // Compilers test a range by taking away its start, and comparing without sign.
    let may_be_range =
        is_oriented && kind == ProbeKind::Unsigned && compare.op0_kind() == OpKind::Register;
    let bias = if may_be_range {
        bias(elf, before, compare.op0_register())
    } else {
        0
    };
    if bias != 0 {
        probe.kind = ProbeKind::Signed;
    }
    Some(BranchCondition {
        probe,
        relation,
        bias,
        is_oriented,
    })
}

/// `code` ends in a jump through a table, and the wanted case is at `index` in that.
pub fn of_case(elf: &ElfFile, code: &[Instruction], index: u64) -> Option<BranchCondition> {
    let before = code.split_last()?.1;
    let check = before
        .iter()
        .rposition(|it| it.flow_control() != FlowControl::Next)?;
    if before[check].condition_code() != ConditionCode::a {
        return None;
    }
    let at = flag_setter(&before[..check], &before[check])?;
    let mut probe = integer_probe(&before[at], ProbeKind::Signed)?;
    let ProbeValue::Constant(_) = probe.right else {
        return None;
    };
    probe.right = ProbeValue::Constant(index);
    Some(BranchCondition {
        probe,
        relation: "==",
        bias: bias(elf, &before[..at], before[at].op0_register()),
        is_oriented: true,
    })
}

/// Whether the jump at the end of `code` tests the result of `__AFL_LOOP`.
pub fn ends_persistent_loop(elf: &ElfFile, code: &[Instruction]) -> bool {
    let call = code.split_last().and_then(|(jump, before)| {
        let at = flag_setter(before, jump)?;
        elf.callee(&before[result_call(elf, &before[..at], &before[at])?])
    });
    call.is_some_and(|callee| callee.name == runtime::PERSISTENT_LOOP)
}

/// Whether `compare` tests the merged results of other compares, and no value of the program's.
fn merges_pieces(compare: &Instruction, before: &[Instruction]) -> bool {
    use Mnemonic::{Or, Pmovmskb, Ptest, Vpmovmskb, Vptest};
    let source = location(compare, 0).and_then(|place| last_write(before, place));
    matches!(compare.mnemonic(), Or | Ptest | Vptest)
        || source.is_some_and(|it| matches!(it.mnemonic(), Pmovmskb | Vpmovmskb))
}

/// Since the last jump or call.
fn last_write(before: &[Instruction], place: Location) -> Option<&Instruction> {
    let straight = before.iter().rev();
    let mut straight = straight.take_while(|it| it.flow_control() == FlowControl::Next);
    straight.find(|it| overwrites(it, place))
}

fn flag_setter(before: &[Instruction], jump: &Instruction) -> Option<usize> {
    let decides = |it: &Instruction| {
        it.rflags_modified() & jump.rflags_read() != 0
            || !matches!(
                it.flow_control(),
                FlowControl::Next | FlowControl::ConditionalBranch
            )
    };
    before.iter().rposition(decides)
}

fn relation(code: ConditionCode) -> Option<(&'static str, ProbeKind)> {
    use ProbeKind::{Equality, Signed, Unsigned};
    Some(match code {
        ConditionCode::e => ("==", Equality),
        ConditionCode::ne => ("!=", Equality),
        ConditionCode::l | ConditionCode::s => ("<", Signed),
        ConditionCode::le => ("<=", Signed),
        ConditionCode::g => (">", Signed),
        ConditionCode::ge | ConditionCode::ns => (">=", Signed),
        ConditionCode::b => ("<", Unsigned),
        ConditionCode::be => ("<=", Unsigned),
        ConditionCode::a => (">", Unsigned),
        ConditionCode::ae => (">=", Unsigned),
        _ => return None,
    })
}

fn integer_probe(compare: &Instruction, kind: ProbeKind) -> Option<OperandProbe> {
    let is_self =
        compare.op1_kind() == OpKind::Register && compare.op0_register() == compare.op1_register();
    let right = match compare.mnemonic() {
        Mnemonic::Test if is_self => ProbeValue::Constant(0),
        Mnemonic::Cmp | Mnemonic::Sub => compare
            .try_immediate(1)
            .map_or(ProbeValue::Operand(1), ProbeValue::Constant),
        _ => return None,
    };
    let width = match compare.op0_kind() {
        OpKind::Register => compare.op0_register().size(),
        _ => compare.memory_size().size(),
    };
    Some(OperandProbe {
        address: compare.ip(),
        kind,
        left: ProbeValue::Operand(0),
        right,
        length: ProbeValue::Constant(width as u64),
    })
}

/// Where a value is kept: a whole register, or a place on the stack.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Location {
    Register(Register),
    Memory(Register, u64),
}

fn location(instruction: &Instruction, operand: u32) -> Option<Location> {
    match instruction.op_kind(operand) {
        _ if operand >= instruction.op_count() => None,
        OpKind::Register => Some(Location::Register(
            instruction.op_register(operand).full_register(),
        )),
        OpKind::Memory => Some(Location::Memory(
            instruction.memory_base(),
            instruction.memory_displacement64(),
        )),
        _ => None,
    }
}

fn overwrites(instruction: &Instruction, place: Location) -> bool {
    use Mnemonic::{Cmp, Nop, Push, Test};
    !matches!(instruction.mnemonic(), Cmp | Test | Nop | Push)
        && location(instruction, 0) == Some(place)
}

fn is_move(instruction: &Instruction) -> bool {
    use Mnemonic::{Mov, Movsx, Movsxd, Movzx};
    matches!(instruction.mnemonic(), Mov | Movsx | Movsxd | Movzx)
}

/// The index of the call whose result `compare` tests.
fn result_call(elf: &ElfFile, before: &[Instruction], compare: &Instruction) -> Option<usize> {
    let mut place = location(compare, 0)?;
    for (index, instruction) in before.iter().enumerate().rev() {
        match instruction.flow_control() {
            FlowControl::Next if !overwrites(instruction, place) => {}
            FlowControl::Next if is_move(instruction) => place = location(instruction, 1)?,
            // A CmpLog build calls its hooks behind a branch.
            FlowControl::ConditionalBranch => {}
            _ if calls_hook(elf, instruction) => {}
            FlowControl::Call | FlowControl::IndirectCall => {
                return (place == Location::Register(Register::RAX)).then_some(index);
            }
            _ => return None,
        }
    }
    None
}

/// `code` ends in a call of `name`, whose result must stand in `relation` to zero.
fn of_call(
    elf: &ElfFile,
    name: &str,
    code: &[Instruction],
    relation: &'static str,
) -> Option<BranchCondition> {
    let wrappers = ["__wrap_", "___interceptor_", "__interceptor_"];
    let name = wrappers
        .iter()
        .fold(name, |name, it| name.trim_start_matches(it));
    let (counted, endless) = (
        ProbeValue::Register(Register::RDX),
        ProbeValue::Constant(u64::MAX),
    );
    let (kind, length) = match name {
        "memcmp" | "bcmp" => (ProbeKind::Memory, counted),
        "strcmp" | "strstr" => (ProbeKind::Text, endless),
        "strncmp" => (ProbeKind::Text, counted),
        "strcasecmp" | "strcasestr" => (ProbeKind::FoldedText, endless),
        "strncasecmp" => (ProbeKind::FoldedText, counted),
        _ => return None,
    };
    let (call, before) = code.split_last()?;
    let is_constant = |register| {
        let load = last_write(before, Location::Register(register));
        let takes_address =
            |it: &&Instruction| it.mnemonic() == Mnemonic::Lea || it.op1_kind() != OpKind::Memory;
        let address = load.filter(takes_address).and_then(|it| elf.reference(it));
        address.is_some_and(|address| elf.is_read_only(address))
    };
    let mut sides = [Register::RDI, Register::RSI];
    let [first, second] = sides.map(is_constant);
    let is_search = name.ends_with("str");
    let relation = match relation {
        "!=" if is_search => "contains",
        _ if is_search => return None,
        "==" | "!=" if first && !second => {
            sides.reverse();
            relation
        }
        _ => relation,
    };
    Some(BranchCondition {
        probe: OperandProbe {
            address: call.ip(),
            kind,
            left: ProbeValue::Register(sides[0]),
            right: ProbeValue::Register(sides[1]),
            length,
        },
        relation,
        bias: 0,
        is_oriented: first || second || is_search,
    })
}

fn bias(elf: &ElfFile, before: &[Instruction], index: Register) -> u64 {
    let mut place = Location::Register(index.full_register());
    let straight = before.iter().rev();
    for instruction in
        straight.take_while(|it| it.flow_control() == FlowControl::Next || calls_hook(elf, it))
    {
        if !overwrites(instruction, place) {
            continue;
        }
        let constant = instruction.try_immediate(1).unwrap_or(0);
        match (instruction.mnemonic(), location(instruction, 1)) {
            (Mnemonic::Sub, _) => return constant,
            (Mnemonic::Add, _) => return constant.wrapping_neg(),
            (Mnemonic::Dec, _) => return 1,
            (Mnemonic::Inc, _) => return u64::MAX,
            (Mnemonic::Lea, _) => return instruction.memory_displacement64().wrapping_neg(),
            (_, Some(source)) if is_move(instruction) => place = source,
            _ => break,
        }
    }
    0
}
