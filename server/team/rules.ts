/** The operator's rules for who may enter through the identity provider, and who is an admin. */

/** What the provider says of a person. They are their `issuer` and `subject`; all else can change, and be another's tomorrow. */
export interface Claims {
  issuer: string
  subject: string
  name?: string
  login?: string
  email?: string
  /** The provider vouches for `email`. */
  isVerified: boolean
  /** Google's word for the organisation that runs the account. */
  hostedDomain?: string
  groups: string[]
}

const GOOGLE = 'https://accounts.google.com'

export const RULE_FORMS = 'domain:example.com, group:NAME or email:ADDRESS'

export function isRule(text: string): boolean {
  return /^(domain:[^\s@*,]+|email:[^\s@,]+@[^\s@,]+|group:\S.*)$/.test(text)
}

/** Only ASCII is folded: `toLowerCase` turns the kelvin sign into a k. */
export function lowerCase(text: string): string {
  return text.replace(/[A-Z]/g, (letter) => letter.toLowerCase())
}

export function matches(rules: readonly string[] | undefined, claims: Claims): boolean {
  const email = claims.isVerified ? lowerCase(claims.email ?? '') : ''
  const [, domain] = /^[^@]+@([^@]+)$/.exec(email) ?? []
  // Anybody who once had an address at a company can keep a private Google account under it.
  const isManaged = claims.issuer !== GOOGLE || claims.hostedDomain !== undefined
  return (rules ?? []).some(
    (rule) =>
      rule === 'everyone' ||
      claims.groups.some((group) => rule === `group:${group}`) ||
      lowerCase(rule) === `email:${email}` ||
      (domain !== undefined && isManaged && lowerCase(rule) === `domain:${domain}`),
  )
}
