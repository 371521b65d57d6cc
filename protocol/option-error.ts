/** A server cannot start as it was set up. The command adds the flag for `option` to the message. */
export class OptionError extends Error {
  readonly code = 'invalid_option'
  /** The one that is most likely wrong, as the library calls it. */
  readonly option: string | undefined

  constructor(message: string, option: string | undefined, cause?: unknown) {
    super(message, { cause })
    this.option = option
  }
}
