// Wine fails a socket on which TCP keep-alive is set before it has connected. Windows itself needs none of this.
const { Socket } = require('node:net')

Socket.prototype.setKeepAlive = function () {
  return this
}
