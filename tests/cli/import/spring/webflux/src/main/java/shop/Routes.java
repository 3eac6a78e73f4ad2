package shop;

import java.time.Duration;
import java.util.List;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.cloud.gateway.filter.ratelimit.KeyResolver;
import org.springframework.cloud.gateway.filter.ratelimit.RedisRateLimiter;
import org.springframework.cloud.gateway.route.RouteLocator;
import org.springframework.cloud.gateway.route.builder.GatewayFilterSpec;
import org.springframework.cloud.gateway.route.builder.RouteLocatorBuilder;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.http.HttpMethod;
import org.springframework.http.HttpStatus;
import reactor.core.publisher.Mono;

@Configuration
class Routes {
    @Value("${shop.a}")
    private String a;

    private final String b;

    Routes(@Value("${shop.b}") String b) {
        this.b = b;
    }

    @Bean
    RouteLocator shopRoutes(RouteLocatorBuilder builder, @Value("${shop.dead}") String dead) {
        var routes = builder.routes();
        for (String name : List.of("red", "green")) {
            routes.route(name, r -> r.path("/open/" + name + "/**").filters(f -> marked(f, name).stripPrefix(2)).uri(b));
        }
        return routes
                .route("orders", r -> r.path(Paths.ORDERS)
                        .filters(f -> f.rewritePath("/api/(?<rest>.*)", "/v2/${rest}").removeRequestHeader("Cookie"))
                        .uri(b))
                .route("java", r -> r.path("/open/java").and().method(HttpMethod.GET, HttpMethod.PUT).uri(a))
                .route("late", r -> r.order(5).path("/open/listed", "/open/late").uri(a))
                .route("either", r -> r.path("/either/one").or().header("X-Either", "y.s").and().query("go").uri(b))
                .route("moved", r -> r.path("/open/moved").filters(f -> f.redirect(301, "https://example.org/")).uri(a))
                .route("retried", r -> r.path("/open/retried")
                        .filters(f -> f.retry(retry -> retry.setRetries(2)
                                .setSeries()
                                .setStatuses(HttpStatus.BAD_GATEWAY)
                                .setBackoff(Duration.ofMillis(5), Duration.ofMillis(20), 2, false)))
                        .uri(a))
                .route("limited", r -> r.path("/limited/**")
                        .filters(f -> f.requestRateLimiter(c -> c.setRateLimiter(limiter()).setKeyResolver(byTenant())))
                        .uri(a))
                .route("down", r -> r.path("/down/**")
                        .filters(f -> f.circuitBreaker(c -> c.setName("down").setFallbackUri("forward:/sorry")))
                        .uri(dead))
                .build();
    }

    private static GatewayFilterSpec marked(GatewayFilterSpec filters, String name) {
        return filters.addRequestHeader("X-Colour", name.toUpperCase()).addResponseHeader("X-Route", name);
    }

    @Bean
    RedisRateLimiter limiter() {
        return new RedisRateLimiter(1, 2000, 1000);
    }

    @Bean
    KeyResolver byTenant() {
        return exchange -> Mono.justOrEmpty(exchange.getRequest().getHeaders().getFirst("X-Tenant"));
    }
}
