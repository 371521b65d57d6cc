/** Encrypted files are known by their names. */
export const AGE_SUFFIX = '.age'

export function isEncrypted(name: string): boolean {
  return /[^/]\.age$/.test(name)
}

export function plainName(name: string): string {
  return isEncrypted(name) ? name.slice(0, -AGE_SUFFIX.length) : name
}
