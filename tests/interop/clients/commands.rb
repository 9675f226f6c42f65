# Usage: ruby commands.rb HOST:PORT [USER PASSWORD]
require 'dalli'
require 'logger'

def expect(what, expected, actual)
  abort "#{what}: expected #{expected.inspect}, got #{actual.inspect}" unless expected == actual
end

address, username, password = ARGV
Dalli.logger = Logger.new($stderr)
cache = Dalli::Client.new(address, username: username, password: password, socket_timeout: 30)

cache.set('object', { a: [1, 2.5] }, 100)
expect 'marshalled value', { a: [1, 2.5] }, cache.get('object')
expect 'fetch of a miss', 'computed', cache.fetch('lazy') { 'computed' }
expect 'fetch of a hit', 'computed', cache.fetch('lazy') { 'again' }

large = Random.new(0).bytes(900_000)
cache.set('large', large)
expect 'large value', true, large == cache.get('large')

cache.replace('k', 'x')
expect 'replace of a missing key', nil, cache.get('k')
cache.add('k', 'b', 0, raw: true)
expect 'second add', false, cache.add('k', 'x')
cache.append('k', 'c')
cache.prepend('k', 'a')
value, token = cache.get_cas('k')
expect 'joined value', 'abc', value
next_token = cache.set_cas('k', 'won', token)
expect 'token returned by a set', ['won', next_token], cache.get_cas('k')
expect 'stale cas', false, cache.set_cas('k', 'lost', token)
expect 'stale delete', false, cache.delete_cas('k', token)
expect 'touch', true, cache.touch('k', 100)
expect 'gat', 'won', cache.gat('k', 100)
expect 'delete', true, cache.delete('k')

expect 'incr of a missing key', nil, cache.incr('n')
expect 'incr with a default', 10, cache.incr('n', 1, 0, 10)
expect 'decr', 0, cache.decr('n', 100)

many = (1..1000).to_h { |n| ["key#{n}", "value#{n}"] }
cache.multi { many.each { |key, text| cache.set(key, text) } }
expect 'quiet sets, then get_multi', many, cache.get_multi(many.keys + ['missing'])

expect 'version', '1.6.', cache.version.values.first[0, 4]
expect 'cas_badval', '1', cache.stats.values.first['cas_badval']
expect 'stats settings', '1048576', cache.stats(:settings).values.first['item_size_max']
cache.flush
expect 'get after flush', nil, cache.get('key1')
puts 'ok'
