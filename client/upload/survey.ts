import { isPromising } from '../../packing/compression.js'
import { extentsIn } from '../../platform/sparse.js'

/** What a look at some bytes has found to save: how many are in holes, and how many others look compressible. */
export interface Survey {
  zeros: number
  compressible: number
}

export function surveyOf(bytes: Buffer, position: number): Survey {
  const extents = extentsIn(bytes, position)
  const zeros = extents.reduce((sum, { start, end, isHole }) => sum + (isHole ? end - start : 0), 0)
  const data = extents.find(({ isHole }) => !isHole)
  return {
    zeros,
    compressible: data && isPromising(bytes.subarray(data.start, data.end)) ? bytes.length - zeros : 0,
  }
}

export function sumOfSurveys(surveys: Survey[]): Survey {
  const total = (field: keyof Survey): number => surveys.reduce((sum, survey) => sum + survey[field], 0)
  return { zeros: total('zeros'), compressible: total('compressible') }
}
