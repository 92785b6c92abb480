// Drives a server with the TypeScript SDK's own HTTP store. Usage: SDK-FOLDER URL BRAIN
import assert from 'node:assert/strict'
import { pathToFileURL } from 'node:url'

const [sdk, baseUrl, brainId] = process.argv.slice(2)
const { createHttpStore, ErrNotFound } = await import(pathToFileURL(`${sdk}/dist/store/index.js`))
const store = createHttpStore({ baseUrl, brainId, apiKey: process.env.TOKEN })
const text = async (path) => (await store.read(path)).toString()
const paths = async (...query) => (await store.list(...query)).map((entry) => entry.path)

const events = []
const unsubscribe = store.subscribe((event) => events.push(event))
while (events.length === 0) {
  await store.write('attached', Buffer.from(''))
  await new Promise((resolve) => setTimeout(resolve, 100))
}

await store.write('wiki/é +.md', Buffer.from('one'))
await store.append('wiki/é +.md', Buffer.from(' two'))
await store.write('wiki/_index.md', Buffer.from(''))
assert.equal(await text('wiki/é +.md'), 'one two')
const info = await store.stat('wiki/é +.md')
assert.equal(info.size, 7)
assert.ok(Math.abs(info.modTime - Date.now()) < 60_000)
assert.deepEqual(await paths('wiki'), ['wiki/é +.md'])
assert.deepEqual(await paths('', { recursive: true, includeGenerated: true, glob: '_*' }), ['wiki/_index.md'])
await store.rename('wiki/é +.md', 'raw/a.md')
assert.equal(await store.exists('wiki/é +.md'), false)
await assert.rejects(store.read('wiki/é +.md'), ErrNotFound)
await assert.rejects(store.delete('missing'), ErrNotFound)
await store.batch({ reason: 'ingest' }, async (batch) => {
  await batch.append('raw/a.md', Buffer.from(' three'))
  await batch.rename('raw/a.md', 'raw/b.md')
  await batch.delete('attached')
})
assert.equal(await text('raw/b.md'), 'one two three')

while (!events.some((event) => event.path === 'raw/b.md')) {
  await new Promise((resolve) => setTimeout(resolve, 20))
}
assert.ok(events.some((event) => event.kind === 'renamed' && event.oldPath === 'wiki/é +.md'))
assert.equal(events.find((event) => event.path === 'raw/b.md').reason, 'ingest')
unsubscribe()
await store.close()
// The SDK leaves its event stream open.
process.exit(0)
