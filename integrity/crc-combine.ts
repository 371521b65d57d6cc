/** The CRC-32 of two runs of bytes from the CRC-32 of each, by arithmetic on polynomials. */

const POLYNOMIAL = 0xedb88320
/** Bits are reflected, so the highest is x to the power 0. */
const ONE = 0x80000000

function multiply(a: number, b: number): number {
  let product = 0
  for (let bit = ONE, term = b; bit !== 0; bit >>>= 1) {
    if (a & bit) product ^= term
    term = term & 1 ? (term >>> 1) ^ POLYNOMIAL : term >>> 1
  }
  return product >>> 0
}

/** Returns a function that joins a checksum with that of the `length` bytes which follow. */
export function crcAppender(length: number): (first: number, second: number) => number {
  let shift = ONE
  for (let rest = length, square = ONE >>> 8; rest > 0; rest = Math.floor(rest / 2)) {
    if (rest % 2 === 1) shift = multiply(shift, square)
    square = multiply(square, square)
  }
  return (first, second) => (multiply(shift, first) ^ second) >>> 0
}
