/** Tokens and people. */
import { Problem } from '../../protocol/problems.js'
import type { Scope } from '../../protocol/record.js'
import { type PersonChanges, SCOPES } from '../../protocol/team.js'
import { printable } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Exchange } from '../http/exchange.js'
import { queryText, readJson, wholeNumberIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import { DAY } from '../options.js'
import type { Services } from '../services.js'
import { amountIn, textIn } from './link-terms.js'

const LONGEST_TEXT = 255
const LONGEST_LIFETIME = (100 * 366 * DAY) / 1000

type Body = Record<string, unknown>

export async function listTokens({ ctx, caller }: Exchange, { team }: Services): Promise<void> {
  const whose = { user: queryText(ctx, 'user'), all: queryText(ctx, 'all') !== undefined }
  sendJson(ctx, { tokens: await team.tokens.list(caller, whose) })
}

export async function createToken(exchange: Exchange, { team }: Services): Promise<void> {
  const body = await readJson(exchange.ctx)
  const { name, email, quota } = changesIn(body)
  const seconds = amountIn(body, 'expiresIn', 'seconds', LONGEST_LIFETIME)
  const token = await team.createToken(exchange.caller, {
    user: textIn(body, 'user', LONGEST_TEXT),
    scopes: scopesIn(body),
    label: lineIn(body, 'label'),
    expiresIn: seconds && seconds * 1000,
    name,
    email,
    quota,
  })
  const { id: newTokenId, user: person, scopes, expiresAt } = token
  exchange.action = { action: 'token-created', person, newTokenId, scopes, expiresAt, quota }
  sendJson(exchange.ctx, token, 201)
}

export async function revokeToken(exchange: Exchange, { team }: Services): Promise<void> {
  const { ctx, caller, parameter: id } = exchange
  const user = queryText(ctx, 'user')
  const count = /^[0-9a-f]{8,64}$/.test(id) ? await team.tokens.revoke(caller, user, id) : 0
  if (count === 0) throw new Problem('not_found', 'There is no such token. Its id has 8 characters.')
  exchange.action = { action: 'token-revoked', person: user ?? caller.user, revokedTokenId: id.slice(0, 8) }
  ctx.status = 204
}

export async function revokeAllTokens(exchange: Exchange, { team }: Services): Promise<void> {
  const counts = await team.tokens.revokeAll(exchange.caller, exchange.parameter)
  exchange.action = { action: 'all-revoked', person: exchange.parameter, ...counts }
  sendJson(exchange.ctx, counts)
}

export async function listPeople({ ctx }: Exchange, { team }: Services): Promise<void> {
  sendJson(ctx, { people: await team.people.list() })
}

export async function addPerson(exchange: Exchange, { team }: Services): Promise<void> {
  const body = await readJson(exchange.ctx)
  const changes = changesIn(body)
  const person = await team.people.add(exchange.caller, textIn(body, 'user', LONGEST_TEXT) ?? '', changes)
  exchange.action = { action: 'person-added', person: person.user, changes }
  sendJson(exchange.ctx, person, 201)
}

export async function changePerson(exchange: Exchange, { team }: Services): Promise<void> {
  const changes = changesIn(await readJson(exchange.ctx))
  const person = await team.people.change(exchange.caller, exchange.parameter, changes)
  exchange.action = {
    action: changes.disabled ? 'person-disabled' : 'person-changed',
    person: person.user,
    changes,
  }
  sendJson(exchange.ctx, person)
}

export async function listSignIns({ ctx }: Exchange, { team }: Services): Promise<void> {
  sendJson(ctx, { signIns: await team.identities.list() })
}

export async function dismissSignIn(exchange: Exchange, { team }: Services): Promise<void> {
  await team.identities.dismiss(exchange.parameter)
  exchange.action = { action: 'sign-in-dismissed', signInId: exchange.parameter }
  exchange.ctx.status = 204
}

export function scopesIn({ scopes }: Body): Scope[] | undefined {
  if (scopes === undefined) return undefined
  if (Array.isArray(scopes) && scopes.length > 0 && scopes.every((scope) => SCOPES.includes(scope)))
    return SCOPES.filter((scope) => scopes.includes(scope))
  throw new Problem('bad_request', `scopes must list some of ${SCOPES.join(', ')}.`)
}

export function lineIn(body: Body, name: string): string | undefined {
  const text = textIn(body, name, LIMITS.personName)
  if (text === undefined || printable(text) === text) return text
  throw new Problem('bad_request', `${name} must be one line of plain text.`)
}

function changesIn(body: Body): PersonChanges {
  const isSet = (name: string): boolean | undefined => {
    const value = body[name]
    if (value === undefined || typeof value === 'boolean') return value
    throw new Problem('bad_request', `${name} must be true or false.`)
  }
  return {
    name: body.name === null ? '' : lineIn(body, 'name'),
    email: body.email === null ? '' : textIn(body, 'email', LONGEST_TEXT),
    quota: body.quota === undefined ? undefined : wholeNumberIn(body, 'quota'),
    admin: isSet('admin'),
    disabled: isSet('disabled'),
    signIn: body.signIn === null ? null : textIn(body, 'signIn', LONGEST_TEXT) || undefined,
  }
}
