//! Collects the machine code of a module's copy, before its address is known.

use iced_x86::{Encoder, IcedError, Instruction};

pub const JUMP: u8 = 0xe9;

/// In the order of `struct helpers` in `afl-rt/coverage/loader.c`.
pub enum LoaderHelper {
    LogOperands,
    ClearOnce,
}

/// The code is assembled for `address`, and the loader corrects it for where it has found room.
pub struct Assembler {
    pub address: u64,
    pub code: Vec<u8>,
    /// The offset of each distance from the copy to the module.
    pub fixups: Vec<u64>,
    /// The offset of each distance from the copy to the coverage map, which follows it.
    to_map: Vec<usize>,
    encoder: Encoder,
}

impl Assembler {
    pub fn new(address: u64) -> Self {
        Self {
            address,
            // The loader puts the addresses of its helpers here.
            code: vec![0; 2 * size_of::<u64>()],
            fixups: Vec::new(),
            to_map: Vec::new(),
            encoder: Encoder::new(64),
        }
    }

    pub fn here(&self) -> u64 {
        self.address + self.code.len() as u64
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.code.extend_from_slice(bytes);
    }

    /// An instruction that ends in the distance to an address in the copy.
    pub fn refer_to_copy(&mut self, opcode: &[u8], target: u64) {
        self.bytes(opcode);
        self.bytes(&[0; 4]);
        self.aim(self.code.len(), target);
    }

    /// The same, for an address in the module.
    pub fn refer_to_module(&mut self, opcode: &[u8], target: u64) {
        self.refer_to_copy(opcode, target);
        self.fixups.push(self.code.len() as u64 - 4);
    }

    /// An instruction that names a byte of the coverage map, and may end in an immediate.
    pub fn refer_to_map(&mut self, opcode: &[u8], offset: usize, immediate: &[u8]) {
        self.bytes(opcode);
        self.to_map.push(self.code.len());
        let end = self.code.len() + 4 + immediate.len();
        self.bytes(&(offset.wrapping_sub(end) as u32).to_le_bytes());
        self.bytes(immediate);
    }

    pub fn call(&mut self, helper: LoaderHelper) {
        const CALL_THROUGH: [u8; 2] = [0xff, 0x15];
        self.refer_to_copy(&CALL_THROUGH, self.address + 8 * helper as u64);
    }

    /// Sets the distance in the instruction that ends at the offset `end`.
    pub fn aim(&mut self, end: usize, target: u64) {
        let distance = target.wrapping_sub(self.address + end as u64) as u32;
        self.code[end - 4..end].copy_from_slice(&distance.to_le_bytes());
    }

    /// Any instruction but a direct jump or call.
    pub fn encode(&mut self, instruction: &Instruction) -> Result<(), IcedError> {
        let start = self.code.len();
        let here = self.here();
        self.encoder.set_buffer(std::mem::take(&mut self.code));
        let encoded = self.encoder.encode(instruction, here);
        self.code = self.encoder.take_buffer();
        if instruction.is_ip_rel_memory_operand() {
            let offset = self.encoder.get_constant_offsets().displacement_offset();
            self.fixups.push((start + offset) as u64);
        }
        encoded.map(drop)
    }

    /// Pads the code to whole pages, which settles where the map is.
    pub fn finish(&mut self, page: usize) {
        let len = self.code.len().next_multiple_of(page);
        self.code.resize(len, 0);
        for offset in self.to_map.drain(..) {
            if let Some(field) = self.code[offset..].first_chunk_mut() {
                *field = u32::from_le_bytes(*field)
                    .wrapping_add(len as u32)
                    .to_le_bytes();
            }
        }
    }
}

/// The instruction as it must be once `bytes` more are on the stack.
pub fn after_pushing(mut instruction: Instruction, bytes: u64) -> Instruction {
    if instruction.memory_base() == iced_x86::Register::RSP {
        let displacement = instruction.memory_displacement64().wrapping_add(bytes);
        instruction.set_memory_displacement64(displacement);
        instruction.set_memory_displ_size(8);
    }
    instruction
}
