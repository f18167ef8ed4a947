# frozen_string_literal: true

# Dalli, which speaks the binary protocol. Arguments: HOST:PORT [USER PASSWORD]

require 'dalli'

def check(expected, actual)
  raise "#{actual.inspect} is not #{expected.inspect}" unless expected == actual
end

address, username, password = ARGV
cache = Dalli::Client.new(address, username:, password:, namespace: 'app', socket_timeout: 30)

cache.replace('k', 'a')
check nil, cache.get('k')
check true, cache.add('k', { list: [1] }).positive?
check false, cache.add('k', 'b')
value, token = cache.get_cas('k')
check({ list: [1] }, value)
check true, cache.set_cas('k', 'new', token).positive?
check false, cache.set_cas('k', 'late', token)
cache.cas('k') { |old| "#{old}er" }
check 'newer', cache.gat('k', 600)
check true, cache.touch('k', 600)
check true, cache.delete('k')
check nil, cache.touch('k', 600)

check 'first', cache.fetch('page') { 'first' }
check 'first', cache.fetch('page') { 'second' }

cache.set('raw', 'b', 0, raw: true)
cache.append('raw', 'c')
cache.prepend('raw', 'a')
check 'abc', cache.get('raw', raw: true)

check nil, cache.incr('n')
check 10, cache.incr('n', 1, 600, 10)
check 15, cache.incr('n', 5)
check 0, cache.decr('n', 20)

# Dalli sends quiet requests within `multi`, and for `get_multi`.
items = (1..500).to_h { |n| ["ключ #{n}", 'v' * n] }
cache.multi { items.each { |key, text| cache.set(key, text) } }
check items.values, cache.get_multi(*items.keys, 'absent').values
large = Random.new(1).bytes(900_000)
cache.set('large', large)
check true, large == cache.get('large')

check '2', cache.stats[address]['cas_hits']
check cache.stats[address]['version'], cache.version[address]
check '4', cache.stats(:settings)[address]['num_threads']
cache.flush
check nil, cache.get('page')

puts 'done'
