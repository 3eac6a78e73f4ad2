package library;

import static org.springframework.cloud.gateway.server.mvc.filter.AfterFilterFunctions.addResponseHeader;
import static org.springframework.cloud.gateway.server.mvc.filter.BeforeFilterFunctions.*;
import static org.springframework.cloud.gateway.server.mvc.handler.GatewayRouterFunctions.route;
import static org.springframework.cloud.gateway.server.mvc.handler.HandlerFunctions.http;
import static org.springframework.cloud.gateway.server.mvc.predicate.GatewayRequestPredicates.header;
import static org.springframework.cloud.gateway.server.mvc.predicate.GatewayRequestPredicates.path;

import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.core.env.Environment;
import org.springframework.web.servlet.function.RouterFunction;
import org.springframework.web.servlet.function.ServerResponse;

@Configuration
class Routes {
    @Bean
    RouterFunction<ServerResponse> libraryRoutes(Environment environment) {
        String a = environment.getProperty("library.a");
        String b = environment.getProperty("library.b");
        return route("beta")
                .route(path("/books/**").and(header("X-Beta", "y.s")), http())
                .before(uri(b))
                .before(prefixPath("/beta"))
                .build()
                .and(route("books")
                        .GET("/books/**", http())
                        .route(path("/loans/**").or(path("/staff/**")), http())
                        .before(uri(a))
                        .before(addRequestHeader("X-Library", "main"))
                        .after(addResponseHeader("X-Route", "books"))
                        .build())
                .and(route("nested")
                        .nest(path("/open"), inner -> inner.GET("/shelf/{id}", http()))
                        .before(uri(a))
                        .before(stripPrefix(1))
                        .build());
    }
}
