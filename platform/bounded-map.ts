import { LRUCache } from 'lru-cache'

/** A map that forgets the entry that was used longest ago. Unlike one with the option `max`, it takes no memory until it fills. */
export function boundedMap<Value extends {}>(
  most: number,
  options: Pick<LRUCache.OptionsBase<string, Value, unknown>, 'dispose' | 'ttl'> = {},
): LRUCache<string, Value> {
  return new LRUCache({ maxSize: most, sizeCalculation: () => 1, ...options })
}
