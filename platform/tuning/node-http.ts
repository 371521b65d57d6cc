/** An `import` of this module makes Node 22 and later load their own undici too, at a cost of 13 MiB. */
export const http: typeof import('node:http') = process.getBuiltinModule('node:http')
