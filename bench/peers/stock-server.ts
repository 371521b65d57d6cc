/** @tus/server with FileStore, as its README sets them up. Arguments: a directory and a port. */
import { FileStore } from '@tus/file-store'
import { Server } from '@tus/server'

const [directory = '', port] = process.argv.slice(2)

// Its GET can throw "ReadableStream is already closed" once a download has ended.
process.on('uncaughtException', (error) => {
  if (!error.message.includes('already closed')) throw error
})
new Server({ path: '/files', datastore: new FileStore({ directory }) }).listen({
  host: '127.0.0.1',
  port: Number(port),
})
