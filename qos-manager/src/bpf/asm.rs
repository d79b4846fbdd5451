//! A small eBPF assembler.

use std::os::fd::{AsFd, AsRawFd};

#[derive(Debug, Clone, Copy)]
pub struct Register(u8);

pub const R0: Register = Register(0);
pub const R1: Register = Register(1);
pub const R2: Register = Register(2);
pub const R3: Register = Register(3);
pub const R4: Register = Register(4);
pub const R5: Register = Register(5);
pub const R6: Register = Register(6);
pub const R7: Register = Register(7);
pub const R8: Register = Register(8);
pub const R9: Register = Register(9);
/// The frame pointer.
pub const FP: Register = Register(10);

/// A register or a constant.
#[derive(Debug, Clone, Copy)]
pub struct Operand(Option<Register>, i32);

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self(Some(register), 0)
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Self(None, constant)
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Size {
    Word = 0x00,
    Half = 0x08,
    Byte = 0x10,
    Double = 0x18,
}

#[derive(Debug, Clone, Copy)]
pub enum Alu {
    Add = 0x00,
    Sub = 0x10,
    And = 0x50,
    Left = 0x60,
    Right = 0x70,
    Move = 0xb0,
}

/// Comparisons, all unsigned.
#[derive(Debug, Clone, Copy)]
pub enum Test {
    Equal = 0x10,
    Above = 0x20,

    AnyBit = 0x40,
    Differs = 0x50,
    Below = 0xa0,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label(usize);

#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    constant: i32,
}

#[derive(Debug, Default)]
pub struct Program {
    code: Vec<Instruction>,
    labels: Vec<usize>,
    jumps: Vec<(usize, Label)>,
}

impl Program {
    fn emit(
        &mut self,
        code: u8,
        to: Register,
        from: Register,
        offset: i16,
        constant: i32,
    ) -> &mut Self {
        let registers = if cfg!(target_endian = "little") {
            from.0 << 4 | to.0
        } else {
            to.0 << 4 | from.0
        };
        self.code.push(Instruction {
            code,
            registers,
            offset,
            constant,
        });
        self
    }

    fn emit_with(&mut self, code: u8, to: Register, Operand(from, constant): Operand) -> &mut Self {
        self.emit(
            code | from.map_or(0, |_| 0x08),
            to,
            from.unwrap_or(R0),
            0,
            constant,
        )
    }

    pub fn alu(&mut self, op: Alu, to: Register, from: impl Into<Operand>) -> &mut Self {
        self.emit_with(0x07 | op as u8, to, from.into())
    }

    pub fn set(&mut self, to: Register, from: impl Into<Operand>) -> &mut Self {
        self.alu(Alu::Move, to, from)
    }

    /// Sets a register to a 32-bit value with no sign.
    pub fn set32(&mut self, to: Register, value: u32) -> &mut Self {
        self.emit(0x04 | Alu::Move as u8, to, R0, 0, value.cast_signed())
    }

    /// Sets a register to the address of a place on the stack.
    pub fn address(&mut self, to: Register, offset: i16) -> &mut Self {
        self.set(to, FP).alu(Alu::Add, to, i32::from(offset))
    }

    pub fn map(&mut self, to: Register, map: impl AsFd) -> &mut Self {
        self.emit(0x18, to, R1, 0, map.as_fd().as_raw_fd())
            .emit(0, R0, R0, 0, 0)
    }

    pub fn load(&mut self, size: Size, to: Register, base: Register, offset: i16) -> &mut Self {
        self.emit(0x61 | size as u8, to, base, offset, 0)
    }

    pub fn store(
        &mut self,
        size: Size,
        base: Register,
        offset: i16,
        from: impl Into<Operand>,
    ) -> &mut Self {
        match from.into() {
            Operand(Some(from), _) => self.emit(0x63 | size as u8, base, from, offset, 0),
            Operand(None, constant) => self.emit(0x62 | size as u8, base, R0, offset, constant),
        }
    }

    /// Adds to a 64-bit counter, atomically.
    pub fn count(&mut self, base: Register, offset: i16, from: Register) -> &mut Self {
        self.emit(0xdb, base, from, offset, 0)
    }

    pub fn call(&mut self, helper: i32) -> &mut Self {
        self.emit(0x85, R0, R0, 0, helper)
    }

    pub fn exit(&mut self) -> &mut Self {
        self.emit(0x95, R0, R0, 0, 0)
    }

    pub fn exit_with(&mut self, result: i32) -> &mut Self {
        self.set(R0, result).exit()
    }

    pub fn labels<const N: usize>(&mut self) -> [Label; N] {
        std::array::from_fn(|_| {
            self.labels.push(0);
            Label(self.labels.len() - 1)
        })
    }

    /// Puts a label on the next instruction.
    pub fn at(&mut self, label: Label) -> &mut Self {
        self.labels[label.0] = self.code.len();
        self
    }

    pub fn jump(&mut self, to: Label) -> &mut Self {
        self.jumps.push((self.code.len(), to));
        self.emit(0x05, R0, R0, 0, 0)
    }

    pub fn jump_if(
        &mut self,
        left: Register,
        test: Test,
        right: impl Into<Operand>,
        to: Label,
    ) -> &mut Self {
        self.jumps.push((self.code.len(), to));
        self.emit_with(0x05 | test as u8, left, right.into())
    }

    pub(super) fn finish(mut self) -> Vec<Instruction> {
        for (at, label) in self.jumps {
            self.code[at].offset = (self.labels[label.0] as isize - at as isize - 1) as i16;
        }
        self.code
    }
}
