import type { Readable } from 'node:stream'
import { http } from './node-http.js'

/**
 * A paused request still takes up to 64 KiB more from its socket, which counts when there are thousands.
 * This pauses the socket too, until the function returned is called. Other streams are left alone.
 */
export function pauseSocket(body: Readable): () => void {
  if (!(body instanceof http.IncomingMessage) || body.complete || body.socket.isPaused()) return () => {}
  const socket = body.socket.pause()
  return () => void socket.resume()
}
