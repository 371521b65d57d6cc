import { beforeEach, inject } from 'vitest'
import { needs } from './processes'

beforeEach((context) => needs(context, 'PostgreSQL and Ceph', inject('services') !== undefined))
