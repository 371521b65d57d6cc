/** Finds an installed browser. Nothing is downloaded. */
import { output } from './sandbox.js'

export const CHROMIUM: string = process.env.CHROMIUM ?? 'chromium'
export const FIREFOX: string = process.env.FIREFOX ?? 'firefox-esr'
/** Playwright switches background networking off by itself. */
export const CHROMIUM_ARGUMENTS: string[] = ['--disable-quic']

export async function pathOf(command: string): Promise<string> {
  return (await output('sh', ['-c', 'command -v "$0"', command])).trim()
}
