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
export type { NewToken, PersonChanges, PersonRecord, TokenRecord, WaitingSignIn } from '../protocol/team.js'
export type { CreateTokenOptions, LoginOptions, TeamClient } from './api/team.js'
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
