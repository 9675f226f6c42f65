# Counts, writes, deletes and reads until the key "stop" appears, and then prints its rounds.
# usage: steady.rb PORT NAME
require 'dalli'

port, name = ARGV
# Dalli would otherwise hide a closed connection by sending the request again.
cache = Dalli::Client.new("127.0.0.1:#{port}", socket_max_failures: 1, socket_timeout: 30)
rounds = 0
until cache.get('stop')
  rounds += 1
  raise 'incr' unless cache.incr(name) == rounds
  raise 'add' unless cache.add("#{name}:last", rounds)
  raise 'delete' unless cache.delete("#{name}:last")

  number = rand(20_000)
  raise 'get' unless cache.get("item#{number}") == "value#{number}"
end
print rounds
