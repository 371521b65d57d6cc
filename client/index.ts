export type { DownloadRecord, Profile, SubmissionRecord } from '../protocol/handover.js'
export type { HistoryRecord } from '../protocol/history.js'
export type {
  FileRecord,
  FileState,
  LinkDetails,
  LinkRecord,
  SessionRecord,
  SharedFolder,
} from '../protocol/record.js'
export { Client } from './client.js'
export {
  IntegrityError,
  LocalFileError,
  LonghaulError,
  ServerError,
  UnavailableError,
  UsageError,
} from './errors.js'
export { type Login, savedLogins } from './logins.js'
export type * from './types.js'
