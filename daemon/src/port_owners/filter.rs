//! The bytecode with which the kernel picks sockets by their local port (`linux/inet_diag.h`).
//!
//! The kernel runs it for every socket in the namespace, so it is a binary search.

/// The ports in one program. The kernel's check of a program takes the square of its length.
pub const MAX_PORTS: usize = 256;

const INET_DIAG_BC_JMP: u8 = 1;
const INET_DIAG_BC_S_GE: u8 = 2;
const INET_DIAG_BC_S_EQ: u8 = 11;

/// The bytes in an instruction.
const OP: usize = 4;
/// A comparison has its port in a second instruction.
const COMPARISON: usize = 2 * OP;

/// A program that accepts the sockets on `ports`: from 1 to [`MAX_PORTS`], in order.
pub fn source_port_in(ports: &[u16]) -> Vec<u8> {
    let mut program = Vec::new();
    search(&mut program, ports, length(ports.len()));
    program
}

/// The bytes in a search among `ports` ports: a leaf for each, and the branches above them.
fn length(ports: usize) -> usize {
    ports * (COMPARISON + OP) + ports.saturating_sub(1) * COMPARISON
}

/// A jump to `end` accepts the socket, and a jump one instruction further rejects it.
fn search(program: &mut Vec<u8>, ports: &[u16], end: usize) {
    match *ports {
        [] => {}
        [port] => {
            let to_rejection = end + OP - program.len();
            compare(program, INET_DIAG_BC_S_EQ, port, to_rejection);
            let to_acceptance = end - program.len();
            emit(program, INET_DIAG_BC_JMP, OP, to_acceptance);
        }
        _ => {
            let (lower, upper) = ports.split_at(ports.len() / 2);
            let to_lower = COMPARISON + length(upper.len());
            compare(program, INET_DIAG_BC_S_GE, upper[0], to_lower);
            search(program, upper, end);
            search(program, lower, end);
        }
    }
}

/// Goes on if the comparison holds, and else jumps `otherwise` bytes.
fn compare(program: &mut Vec<u8>, code: u8, port: u16, otherwise: usize) {
    emit(program, code, COMPARISON, otherwise);
    emit(program, 0, 0, port.into());
}

/// Appends a `struct inet_diag_bc_op`.
fn emit(program: &mut Vec<u8>, code: u8, yes: usize, no: usize) {
    program.extend([code, yes as u8]);
    program.extend((no as u16).to_ne_bytes());
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    #[test]
    fn two_ports_make_a_branch_and_two_leaves() {
        let expected = [
            [2, 8, 20, 0],
            [0, 0, 9, 0],
            [11, 8, 28, 0],
            [0, 0, 9, 0],
            [1, 4, 16, 0],
            [11, 8, 16, 0],
            [0, 0, 7, 0],
            [1, 4, 4, 0],
        ];
        assert_eq!(super::source_port_in(&[7, 9]), expected.as_flattened());
    }
}
