import { onTestFinished } from 'vitest'

/** Collects a server's events as `{ name, data }`. `hasEnded` is set when the server ends the stream. */
export async function watchEvents(server, token = '') {
  const stop = new AbortController()
  const headers = token ? { authorization: `Bearer ${token}` } : {}
  const { body } = await fetch(`${server.url}/api/events`, { headers, signal: stop.signal })
  const watching = {
    events: [],
    hasEnded: false,
    named: (wanted) => watching.events.filter(({ name }) => name === wanted).map(({ data }) => data),
  }
  const collect = async () => {
    let pending = ''
    for await (const text of body.pipeThrough(new TextDecoderStream())) {
      const blocks = (pending + text).split('\n\n')
      pending = blocks.pop()
      for (const [, name, data] of blocks
        .map((block) => /^event: (.*)\ndata: (.*)$/.exec(block))
        .filter(Boolean)) {
        watching.events.push({ name, data: JSON.parse(data) })
      }
    }
    watching.hasEnded = true
  }
  collect().catch(() => {})
  onTestFinished(() => stop.abort())
  return watching
}
