import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Random;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.CASResponse;
import net.spy.memcached.CASValue;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

/** Usage: java Commands HOST:PORT TEXT|BINARY */
public class Commands {
    static void expect(String what, Object expected, Object actual) {
        if (!Objects.equals(expected, actual)) {
            throw new AssertionError(what + ": expected " + expected + ", got " + actual);
        }
    }

    public static void main(String[] args) throws Exception {
        var protocol = Protocol.valueOf(args[1]);
        var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(30_000).setDaemon(true);
        var cache = new MemcachedClient(factory.build(), AddrUtil.getAddresses(args[0]));

        expect("set", true, cache.set("object", 100, List.of(1, "two")).get());
        expect("serialized value", List.of(1, "two"), cache.get("object"));

        var large = new byte[900_000];
        new Random(0).nextBytes(large);
        cache.set("large", 0, large);
        expect("large value", true, Arrays.equals(large, (byte[]) cache.get("large")));

        expect("replace of a missing key", false, cache.replace("k", 0, "x").get());
        expect("add", true, cache.add("k", 0, "b").get());
        expect("second add", false, cache.add("k", 0, "x").get());
        cache.append("k", "c");
        cache.prepend("k", "a");
        CASValue<Object> item = cache.gets("k");
        expect("joined value", "abc", item.getValue());
        expect("cas", CASResponse.OK, cache.cas("k", item.getCas(), "won"));
        expect("stale cas", CASResponse.EXISTS, cache.cas("k", item.getCas(), "lost"));
        expect("touch", true, cache.touch("k", 100).get());
        if (protocol == Protocol.BINARY) {
            expect("getAndTouch", "won", cache.getAndTouch("k", 100).getValue());
        }
        expect("delete", true, cache.delete("k").get());

        expect("incr of a missing key", -1L, cache.incr("n", 1));
        expect("incr with a default", 10L, cache.incr("n", 1, 10));
        expect("decr", 0L, cache.decr("n", 100));

        // Sets that are not awaited pile up, and the binary client merges them into quiet ones.
        Map<String, Object> many = new HashMap<>();
        for (int n = 0; n < 1000; n++) {
            many.put("key" + n, "value" + n);
            cache.set("key" + n, 0, "value" + n);
        }
        expect("getBulk", many, cache.getBulk(many.keySet()));

        expect("version", "1.6.", cache.getVersions().values().iterator().next().substring(0, 4));
        expect("cas_badval", "1", cache.getStats().values().iterator().next().get("cas_badval"));
        expect("flush", true, cache.flush().get());
        expect("get after flush", null, cache.get("key1"));
        cache.shutdown();
        System.out.println("ok");
    }
}
