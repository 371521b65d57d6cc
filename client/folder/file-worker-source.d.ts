/** `file-worker.ts` as one script, written by the build. An app that bundles us would lose a separate file. */
export declare const SOURCE: string
