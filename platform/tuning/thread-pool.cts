// CommonJS, because the pool's size is read at its first use, and loading an ES module is one.
// With Node's four threads, a few slow flushes would hold up every read.
process.env.UV_THREADPOOL_SIZE ??= '16'
