/** What messages call an option or a method. They have the library's names, unless the command puts its own in their place. */

let spell = (name: string): string => `\`${name}\``

/** `name` is an option such as `force`, or a method such as `list()`. */
export function term(name: string): string {
  return spell(name)
}

export function spellTermsWith(speller: typeof spell): void {
  spell = speller
}
