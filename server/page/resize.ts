/** A program: a picture on standard input, and a small WebP of it on standard output. */
import { buffer } from 'node:stream/consumers'
import sharp from 'sharp'

const SIDE = 400
const MOST_PIXELS = 150_000_000

// Only formats that are plain pixels. An SVG could name other files.
sharp.block({ operation: ['VipsForeignLoad'] })
sharp.unblock({
  operation: ['Jpeg', 'Png', 'Webp', 'Nsgif', 'Heif', 'Tiff'].map(
    (format) => `VipsForeignLoad${format}Buffer`,
  ),
})
sharp.concurrency(1)

const picture = sharp(await buffer(process.stdin), {
  autoOrient: true,
  limitInputPixels: MOST_PIXELS,
  failOn: 'error',
})
process.stdout.write(
  await picture
    .resize(SIDE, SIDE, { fit: 'inside', withoutEnlargement: true })
    .webp({ quality: 70 })
    .toBuffer(),
)
