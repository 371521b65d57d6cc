export function silence(seconds) {
  const wave = Buffer.alloc(44 + seconds * 96_000)
  wave.write('RIFF....WAVEfmt ')
  wave.write('data', 36)
  const fields = {
    4: wave.length - 8,
    16: 16,
    20: 0x1_0001,
    24: 48_000,
    28: 96_000,
    32: 0x10_0002,
    40: wave.length - 44,
  }
  for (const [at, value] of Object.entries(fields)) wave.writeUInt32LE(value, Number(at))
  return wave
}

/** A picture and a video, made by the browser itself. */
export async function pictureAndVideo(page) {
  const made = await page.evaluate(async () => {
    const canvas = Object.assign(document.createElement('canvas'), { width: 640, height: 360 })
    const pen = canvas.getContext('2d')
    const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: 'video/webm;codecs=vp8' })
    const pieces = []
    recorder.ondataavailable = ({ data }) => data.size > 0 && pieces.push(data)
    recorder.start(50)
    for (let frame = 0; pieces.length < 3; frame++) {
      pen.fillStyle = `hsl(${190 + frame} 60% 45%)`
      pen.fillRect(0, 0, 640, 360)
      pen.fillStyle = 'white'
      pen.fill(new Path2D('M0 360 L220 110 L340 250 L440 160 L640 360'))
      await new Promise((resolve) => setTimeout(resolve, 30))
    }
    recorder.stop()
    const blobs = [await new Promise((resolve) => canvas.toBlob(resolve)), new Blob(pieces)]
    return Promise.all(blobs.map(async (blob) => [...new Uint8Array(await blob.arrayBuffer())]))
  })
  return made.map((bytes) => Buffer.from(bytes))
}
