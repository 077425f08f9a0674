//! Follows values along one path through a function, to learn what each was computed from.

use std::collections::{HashMap, HashSet};

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::graph::is_call;
use super::image::Image;
use super::sources::{MAX_PARAMETERS, ValueSources as Sources};

const ARGUMENTS: [Register; MAX_PARAMETERS] = [
    Register::RDI,
    Register::RSI,
    Register::RDX,
    Register::RCX,
    Register::R8,
    Register::R9,
];
/// On i386 the first three parameters are counted on the stack, and these after them: compilers
/// use them for functions that no other file calls.
const I386_ARGUMENTS: [Register; 3] = [Register::RAX, Register::RDX, Register::RCX];
/// What ASan adds on x86-64 and on i386, and what MSan flips, to find an address's shadow.
const SHADOW_OFFSETS: [u64; 3] = [0x7fff_8000, 0x2000_0000, 0x5000_0000_0000];
/// Code that is not position-independent names its globals by numbers from here up.
pub const LOWEST_GLOBAL: u64 = 0x40_0000;
/// When the stack pointer moves by an unknown amount, it is taken to move clear of all slots.
const UNKNOWN_MOVE: i64 = 1 << 32;

#[derive(Clone, Copy, Default)]
struct Value {
    sources: Sources,
    /// If it points into the stack: how far from where the stack pointer began.
    stack_offset: Option<i64>,
}

impl From<Sources> for Value {
    fn from(sources: Sources) -> Self {
        Self {
            sources,
            stack_offset: None,
        }
    }
}

pub struct DataFlow<'a> {
    image: &'a Image,
    /// The function was inlined. Its parameters are then whatever the code around it computed, and
    /// the compiler may have put the address of a caller's buffer straight into its instructions.
    is_inlined: bool,
    registers: HashMap<Register, Value>,
    slots: HashMap<i64, Value>,
    /// The registers that were written since the last call.
    fresh: HashSet<Register>,
    pub flags: Sources,
    /// Everything that any instruction has read.
    pub read: Sources,
    /// Everything that was written where a parameter points, and to a global.
    pub handed_out: Sources,
    pub kept: Sources,
    decoder: InstructionInfoFactory,
}

impl<'a> DataFlow<'a> {
    pub fn new(image: &'a Image, is_inlined: bool) -> Self {
        let mut flow = Self {
            image,
            is_inlined,
            registers: HashMap::new(),
            slots: HashMap::new(),
            fresh: HashSet::new(),
            flags: Sources::default(),
            read: Sources::default(),
            handed_out: Sources::default(),
            kept: Sources::default(),
            decoder: InstructionInfoFactory::new(),
        };
        flow.set_stack_pointer(0);
        for index in 0..MAX_PARAMETERS {
            let value = Sources::parameter(index).into();
            flow.registers
                .extend(flow.argument_register(index).map(|it| (it, value)));
        }
        flow
    }

    fn argument_register(&self, index: usize) -> Option<Register> {
        match self.image.word_size() {
            8 => ARGUMENTS.get(index).copied(),
            _ => Some(I386_ARGUMENTS[index.checked_sub(3)?]),
        }
    }

    /// Of the call that comes next.
    pub fn argument(&self, index: usize) -> Sources {
        self.argument_value(index).sources
    }

    fn argument_value(&self, index: usize) -> Value {
        match self.argument_register(index) {
            Some(register) => self.register(register),
            None => self.slot(self.stack_pointer() + 4 * index as i64),
        }
    }

    /// Whether the argument was put in place for this call. If not, the callee may take no such.
    pub fn is_prepared(&self, index: usize) -> bool {
        (self.argument_register(index)).is_none_or(|register| self.fresh.contains(&register))
    }

    pub fn result(&self) -> Sources {
        self.register(Register::RAX).sources
    }

    pub fn follow_result(&mut self) {
        let followed = Sources::RESULT | Sources::FOLLOWED;
        self.registers.insert(Register::RAX, followed.into());
    }

    /// What can make `instruction` fault: its divisor, its target or the address that it touches.
    pub fn faulting_operand(&self, instruction: &Instruction) -> Sources {
        match instruction.mnemonic() {
            Mnemonic::Div | Mnemonic::Idiv | Mnemonic::Call => self.operand(instruction, 0).sources,
            _ if instruction.is_string_instruction() => self.register(Register::RDI).sources,
            _ => self.address(instruction).sources,
        }
    }

    /// `is_callers` says that the instruction belongs to the code around an inlined function.
    pub fn step(&mut self, instruction: &Instruction, is_callers: bool) {
        let adopt = |value: Value| match is_callers && !value.sources.has_any(Sources::SHADOW) {
            true => Value {
                sources: from_caller(),
                ..value
            },
            false => value,
        };
        if let Some(register) = self.fetches_address(instruction) {
            return self.set_register(register, self.own_address().into());
        }
        let (top, moved) = (self.stack_pointer(), instruction.stack_pointer_increment());
        match instruction.mnemonic() {
            // Other registers are left as they are: code reads one only if the callee keeps it.
            _ if is_call(instruction) => {
                let result = adopt(self.call_result().into());
                self.registers
                    .extend([(Register::RAX, result), (Register::RDX, result)]);
                self.fresh.clear();
            }
            Mnemonic::Push => {
                let value = self.operand(instruction, 0);
                self.slots.insert(top + i64::from(moved), adopt(value));
                self.set_stack_pointer(top + i64::from(moved));
            }
            Mnemonic::Pop => {
                self.store(instruction, adopt(self.slot(top)));
                self.set_stack_pointer(top + i64::from(moved));
            }
            Mnemonic::Leave | Mnemonic::Ret | Mnemonic::Nop => {}
            _ => self.compute(instruction, adopt),
        }
    }

    /// A call that is passed nothing of the function's own, such as `getenv`, is like a global.
    fn call_result(&self) -> Sources {
        let passed = (0..2).filter(|index| *index == 0 || self.is_prepared(*index));
        let is_constant = passed.map(|index| self.argument_value(index)).all(|value| {
            value.stack_offset.is_none()
                && !value.sources.has_any(Sources::PARAMETERS | Sources::RESULT)
        });
        if is_constant {
            Sources::OWN
        } else {
            Sources::RESULT
        }
    }

    /// i386 code finds its globals by a call that only copies its return address to a register.
    fn fetches_address(&self, call: &Instruction) -> Option<Register> {
        let target = Some(call.near_branch_target()).filter(|_| is_call(call))?;
        let first = self.image.instructions(target..u64::MAX).next()?;
        let is_fetch = first.mnemonic() == Mnemonic::Mov
            && first.memory_base() == Register::ESP
            && first.memory_displacement64() == 0;
        is_fetch.then(|| first.op0_register())
    }

    fn compute(&mut self, instruction: &Instruction, adopt: impl Fn(Value) -> Value) {
        let info = self.decoder.info(instruction).clone();
        let operands = (0..instruction.op_count()).filter(|index| {
            is_read(info.op_access(*index)) || info.op_access(*index) == OpAccess::NoMemAccess
        });
        let inputs: Vec<Value> = operands.map(|at| self.operand(instruction, at)).collect();
        let addressing = [instruction.memory_base(), instruction.memory_index()];
        let implied = (info.used_registers().iter())
            .filter(|used| is_read(used.access()) && !addressing.contains(&used.register()))
            .filter(|used| !used.register().is_segment_register())
            .map(|used| self.register(used.register()));
        let all = inputs.iter().copied().chain(implied);
        let mut sources = all.fold(Sources::default(), |all, input| all | input.sources);
        if instruction.rflags_read() != 0 {
            sources |= self.flags;
        }
        self.read |= sources;
        if instruction.rflags_modified() != 0 {
            let is_constant = |input: &Value| input.sources == Sources::CONSTANT;
            let mut flags = sources;
            if inputs.iter().any(is_constant) {
                flags |= Sources::COMPARED;
            }
            self.flags = adopt(flags.into()).sources;
        }
        let offset = inputs.first().and_then(|input| input.stack_offset);
        let amount = instruction.try_immediate(1).ok().map(|it| it as i64);
        let moved = |sign: i64| offset?.checked_add(amount?.checked_mul(sign)?);
        let output = adopt(Value {
            sources,
            stack_offset: match instruction.mnemonic() {
                Mnemonic::Mov | Mnemonic::Lea => offset,
                Mnemonic::Add => moved(1),
                Mnemonic::Sub => moved(-1),
                _ => None,
            },
        });
        if instruction.op0_kind() == OpKind::Memory && is_written(info.op0_access()) {
            self.store(instruction, output);
        }
        for used in info.used_registers() {
            if is_written(used.access()) {
                self.set_register(used.register(), output);
            }
        }
    }

    fn operand(&self, instruction: &Instruction, index: u32) -> Value {
        match instruction.op_kind(index) {
            OpKind::Register => self.register(instruction.op_register(index)),
            OpKind::Memory if instruction.mnemonic() == Mnemonic::Lea => self.address(instruction),
            OpKind::Memory => self.load(instruction),
            _ => match instruction.try_immediate(index) {
                Ok(number) if number > 1 && number as i32 != -1 => {
                    self.number(number).unwrap_or(Sources::CONSTANT).into()
                }
                _ => Value::default(),
            },
        }
    }

    /// What a number stands for, if it is an address.
    fn number(&self, number: u64) -> Option<Sources> {
        if SHADOW_OFFSETS.contains(&number) {
            return Some(Sources::SHADOW);
        }
        let is_global = number >= LOWEST_GLOBAL && self.image.is_mapped(number);
        is_global.then(|| self.own_address())
    }

    fn own_address(&self) -> Sources {
        if self.is_inlined {
            Sources::ANY_BUFFER
        } else {
            Sources::OWN
        }
    }

    fn address(&self, instruction: &Instruction) -> Value {
        if instruction.is_ip_rel_memory_operand() {
            return self.own_address().into();
        }
        let base = self.register(instruction.memory_base());
        let index = self.register(instruction.memory_index());
        let displacement = instruction.memory_displacement64();
        let is_indexed = instruction.memory_index() != Register::None;
        Value {
            sources: base.sources | index.sources | self.number(displacement).unwrap_or_default(),
            stack_offset: (base.stack_offset.filter(|_| !is_indexed))
                .and_then(|offset| offset.checked_add((displacement as i32).into())),
        }
    }

    fn load(&self, instruction: &Instruction) -> Value {
        let address = self.address(instruction);
        if let Some(offset) = address.stack_offset {
            return self.slot(offset);
        }
        let through = address.sources.without(Sources::PASSED | Sources::CONSTANT);
        let loaded = if through.has_any(Sources::PARAMETERS) {
            match instruction.memory_size().size() {
                ..4 => Sources::DATA,
                _ => Sources::FIELD,
            }
        } else if self.is_inlined && instruction.mnemonic() != Mnemonic::Mov {
            // The compiler folds the caller's load into the instruction that uses it.
            from_caller()
        } else {
            Sources::OWN
        };
        (through | loaded).into()
    }

    fn store(&mut self, instruction: &Instruction, value: Value) {
        if instruction.op0_kind() == OpKind::Register {
            self.set_register(instruction.op0_register(), value);
            return;
        }
        let address = self.address(instruction);
        match address.stack_offset {
            Some(offset) => drop(self.slots.insert(offset, value)),
            None if address.sources.has_any(Sources::PARAMETERS) => {
                self.handed_out |= value.sources
            }
            None if address.sources == Sources::OWN => self.kept |= value.sources,
            None => {}
        }
    }

    fn slot(&self, offset: i64) -> Value {
        let unwritten = || match (offset, self.image.word_size()) {
            _ if self.is_inlined => from_caller(),
            // Above the return address.
            (4.., 4) => Sources::parameter((offset as usize / 4 - 1).min(2)),
            (8.., _) => Sources::parameter(MAX_PARAMETERS),
            _ => Sources::OWN,
        };
        (self.slots.get(&offset).copied()).unwrap_or_else(|| unwritten().into())
    }

    fn register(&self, register: Register) -> Value {
        let unwritten = match register {
            Register::None => Sources::default(),
            _ if self.is_inlined => from_caller(),
            _ => Sources::OWN,
        };
        let value = self.registers.get(&register.full_register());
        value.copied().unwrap_or(unwritten.into())
    }

    fn set_register(&mut self, register: Register, value: Value) {
        match register.full_register() {
            Register::RSP => {
                let unknown = self.stack_pointer().saturating_sub(UNKNOWN_MOVE);
                let offset = value.stack_offset.unwrap_or(unknown);
                self.set_stack_pointer(offset.clamp(i64::MIN / 2, i64::MAX / 2));
            }
            whole => {
                self.fresh.insert(whole);
                self.registers.insert(whole, value);
            }
        }
    }

    fn stack_pointer(&self) -> i64 {
        self.register(Register::RSP).stack_offset.unwrap_or(0)
    }

    fn set_stack_pointer(&mut self, offset: i64) {
        let value = Value {
            sources: self.own_address(),
            stack_offset: Some(offset),
        };
        self.registers.insert(Register::RSP, value);
    }
}

fn from_caller() -> Sources {
    Sources::PARAMETERS | Sources::PASSED
}

fn is_read(access: OpAccess) -> bool {
    use OpAccess::{CondRead, Read, ReadCondWrite, ReadWrite};
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

pub fn is_written(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}
