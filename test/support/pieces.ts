import { onTestFinished } from 'vitest'
import { BlockSummer } from '../../dist/integrity/block-summer.js'
import { encodeSums } from '../../dist/protocol/sums.js'
import { BYTES, begin, send, TUS } from './http'

export function pieceHeaders(start, bytes) {
  const summer = new BlockSummer(start)
  summer.add(bytes)
  return {
    ...BYTES,
    'longhaul-piece': `${start}-${start + bytes.length}`,
    'longhaul-block-checksums': encodeSums(summer.withTail()),
  }
}

/** Sends that span of `content` as a piece. */
export function sendPiece(url, content, start, end, headers = {}) {
  const bytes = content.subarray(start, end)
  return send('PATCH', url, { ...pieceHeaders(start, bytes), ...headers }, bytes)
}

/** A piece that stays open after its first `sent` bytes, until `finish`. */
export function openPiece(url, content, start, end, sent, headers = {}) {
  const bytes = content.subarray(start, end)
  const opened = begin('PATCH', url, {
    ...pieceHeaders(start, bytes),
    'content-length': bytes.length,
    ...headers,
  })
  opened.request.write(bytes.subarray(0, sent))
  onTestFinished(() => void opened.request.destroy())
  const finish = () => {
    opened.request.end(bytes.subarray(sent))
    return opened.answer
  }
  return { ...opened, finish }
}

/** What the server has, once its offset has reached `offset` if it is about to. */
export const windowOf = async (url, offset = 0, headers = {}) =>
  (await send('PATCH', url, { ...TUS, 'longhaul-piece': `${offset}-${offset}`, ...headers })).json

/** Whether a request that a proxy has seen is a piece with bytes, either way. */
export const isPiece = ({ method, headers }) =>
  headers['longhaul-piece'] !== undefined &&
  (method === 'GET' || headers['longhaul-block-checksums'] !== undefined)
