/** WebKitGTK under Xvfb, through its WebDriver. */
import { expect, onTestFinished } from 'vitest'
import { accepts } from '../../dist/devtools/sandbox.js'
import { tempDir } from './files'
import { send } from './http'
import { freePort, needs, start, until } from './processes'

const ELEMENT = 'element-6066-11e4-a52e-4f735466cecf'

export async function openWebKit(context) {
  for (const command of ['WebKitWebDriver', 'Xvfb']) needs(context, command)
  const screen = start('Xvfb', ['-displayfd', '1', '-nolisten', 'tcp', '-screen', '0', '1280x1024x24'])
  const [home, port] = [await tempDir(), await freePort()]
  const env = {
    DISPLAY: `:${(await until(() => screen.stdout)).trim()}`,
    HOME: home,
    // Neither a graphics card nor the desktop's services are there.
    WEBKIT_DISABLE_COMPOSITING_MODE: '1',
    NO_AT_BRIDGE: '1',
    GSETTINGS_BACKEND: 'memory',
  }
  start('WebKitWebDriver', [`--port=${port}`, '--host=127.0.0.1'], { env })
  await until(() => accepts(port))
  const ask = async (method, path, body = {}) => {
    const { status, text } = await send(
      method,
      `http://127.0.0.1:${port}/session${path}`,
      {},
      JSON.stringify(body),
    )
    expect(status, text).toBe(200)
    return JSON.parse(text).value
  }
  const { sessionId } = await ask('POST', '', {
    capabilities: { alwaysMatch: { timeouts: { implicit: 45_000 } } },
  })
  onTestFinished(() => ask('DELETE', `/${sessionId}`).then(() => {}))
  const order = (path, body) => ask('POST', `/${sessionId}/${path}`, body)
  const find = async (value) => `element/${(await order('element', { using: 'xpath', value }))[ELEMENT]}`
  const evaluate = (script) => order('execute/sync', { script, args: [] })
  const page = {
    evaluate,
    goto: (url) => order('url', { url }),
    reload: () => order('refresh'),
    see: (wanted) =>
      until(async () => (await evaluate('return document.body.textContent').catch(() => '')).match(wanted)),
    press: async (text) =>
      order(`${await find(`//*[self::button or self::a or self::summary][.="${text}"]`)}/click`),
    type: async (name, text) => order(`${await find(`//*[@name="${name}"]`)}/value`, { text }),
    async choose(paths) {
      // The system's dialog cannot be driven, so the input that would open it is filled directly.
      await evaluate('HTMLInputElement.prototype.click = function () { this.hidden = false }')
      await page.press('Choose files')
      await order(`${await find('//input[@type="file"]')}/value`, { text: paths.join('\n') })
    },
  }
  return page
}
