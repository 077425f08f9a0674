//! A thread's registers, numbered as DWARF numbers them.

use super::memory::Memory;

const COUNT: usize = 32;

/// How one processor's registers lie in the kernel's `NT_PRSTATUS` record.
struct Layout {
    record_bytes: usize,
    word_size: usize,
    /// The record's word for each DWARF register.
    words: &'static [usize],
    pc_word: usize,
    sp: u16,
    frame_pointer: u16,
    /// Where a call leaves its return address, if not on the stack.
    link: Option<u16>,
}

const LAYOUTS: [Layout; 3] = [
    // x86-64
    Layout {
        record_bytes: 216,
        word_size: 8,
        words: &[10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0, 16],
        pc_word: 16,
        sp: 7,
        frame_pointer: 6,
        link: None,
    },
    // i386
    Layout {
        record_bytes: 68,
        word_size: 4,
        words: &[6, 1, 2, 0, 15, 5, 3, 4, 12],
        pc_word: 12,
        sp: 4,
        frame_pointer: 5,
        link: None,
    },
    // AArch64
    Layout {
        record_bytes: 272,
        word_size: 8,
        words: &[
            0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23,
            24, 25, 26, 27, 28, 29, 30, 31,
        ],
        pc_word: 32,
        sp: 31,
        frame_pointer: 29,
        link: Some(30),
    },
];

#[derive(Clone, Copy)]
pub struct Registers {
    layout: &'static Layout,
    values: [u64; COUNT],
    pub pc: u64,
    /// `pc` is where a signal struck, and not a return address.
    pub is_exact: bool,
}

impl Registers {
    /// The record's length tells the processor; an unknown one gives nothing.
    pub fn from_record(record: &[u8]) -> Option<Self> {
        let layout = LAYOUTS
            .iter()
            .find(|layout| layout.record_bytes == record.len())?;
        let word = |index: usize| {
            super::memory::little_endian(&record[index * layout.word_size..][..layout.word_size])
        };
        Some(Self {
            layout,
            values: std::array::from_fn(|number| {
                layout.words.get(number).map_or(0, |index| word(*index))
            }),
            pc: word(layout.pc_word),
            is_exact: true,
        })
    }

    pub fn word_size(&self) -> u64 {
        self.layout.word_size as u64
    }

    pub fn get(&self, number: u16) -> Option<u64> {
        self.values.get(usize::from(number)).copied()
    }

    pub fn set(&mut self, number: u16, value: u64) {
        if let Some(register) = self.values.get_mut(usize::from(number)) {
            *register = value;
        }
    }

    pub fn sp(&self) -> u64 {
        self.values[usize::from(self.layout.sp)]
    }

    /// An address inside the current instruction: a return address lies just past its call.
    pub fn instruction(&self) -> u64 {
        self.pc.wrapping_sub(u64::from(!self.is_exact))
    }

    /// The same registers in a caller.
    pub fn returning_to(mut self, pc: u64, sp: u64) -> Self {
        self.set(self.layout.sp, sp);
        Self {
            pc,
            is_exact: false,
            ..self
        }
    }

    /// The caller whose return address `pc` lies at `slot`.
    pub fn returning_from(self, slot: u64, pc: u64) -> Self {
        self.returning_to(pc, slot.wrapping_add(self.word_size()))
    }

    /// The caller, if the last instruction run was a call.
    pub fn just_after_call(self, memory: &Memory) -> Option<Self> {
        match self.layout.link {
            Some(link) => Some(self.returning_to(self.get(link)?, self.sp())),
            None => Some(self.returning_from(self.sp(), memory.word(self.sp())?)),
        }
    }

    /// Sets the frame pointer as it is in a frame that ends at `end`.
    pub fn with_frame_ending_at(mut self, end: u64) -> Self {
        self.set(
            self.layout.frame_pointer,
            end.wrapping_sub(2 * self.word_size()),
        );
        self
    }
}
