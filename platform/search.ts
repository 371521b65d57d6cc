/** A binary search: for how many of the first of `length` places `holds` is true. Once it is false, it must be so for all that follow. */
export function countWhile(length: number, holds: (index: number) => boolean): number {
  let low = 0
  for (let high = length; low < high; ) {
    const middle = (low + high) >>> 1
    if (holds(middle)) low = middle + 1
    else high = middle
  }
  return low
}
