package shop;

import static org.springframework.security.config.Customizer.withDefaults;

import java.util.Collection;
import java.util.List;
import java.util.Map;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.core.annotation.Order;
import org.springframework.http.HttpMethod;
import org.springframework.security.config.web.server.ServerHttpSecurity;
import org.springframework.security.core.GrantedAuthority;
import org.springframework.security.core.authority.SimpleGrantedAuthority;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationConverter;
import org.springframework.security.oauth2.server.resource.authentication.ReactiveJwtAuthenticationConverterAdapter;
import org.springframework.security.web.server.SecurityWebFilterChain;
import org.springframework.security.web.server.util.matcher.ServerWebExchangeMatchers;
import org.springframework.web.cors.CorsConfiguration;
import org.springframework.web.cors.reactive.CorsConfigurationSource;
import org.springframework.web.cors.reactive.UrlBasedCorsConfigurationSource;

@Configuration
class Security {
    @Value("${shop.open-paths}")
    private String[] openPaths;

    /** With no converter, and with CSRF protection left on. */
    @Bean
    @Order(1)
    SecurityWebFilterChain partners(ServerHttpSecurity http) {
        return http.securityMatcher(ServerWebExchangeMatchers.pathMatchers("/partners/**"))
                .authorizeExchange(all -> all
                        .pathMatchers("/partners/news").permitAll()
                        .pathMatchers("/partners/stock/**").hasAuthority("SCOPE_stock")
                        .pathMatchers("/partners/any/**").hasAnyAuthority("SCOPE_stock", "SCOPE_email")
                        .pathMatchers("/partners/admin").hasRole("ADMIN"))
                .oauth2ResourceServer(server -> server.jwt(withDefaults()))
                .build();
    }

    @Bean
    @Order(2)
    SecurityWebFilterChain customers(ServerHttpSecurity http) {
        var converter = new JwtAuthenticationConverter();
        converter.setJwtGrantedAuthoritiesConverter(this::realmRoles);
        http.csrf(ServerHttpSecurity.CsrfSpec::disable);
        http.authorizeExchange(all -> all
                .pathMatchers("/open/secret/**").hasRole("ADMIN")
                .pathMatchers(openPaths).permitAll()
                .pathMatchers(HttpMethod.GET, "/api/orders/public/**").permitAll()
                .pathMatchers(HttpMethod.DELETE, Paths.ORDERS).hasRole("ADMIN")
                .pathMatchers(Paths.ORDERS).hasAnyRole("USER", "AUDITOR")
                .pathMatchers(Paths.REPORTS).hasAuthority("ROLE_AUDITOR")
                .pathMatchers("/internal/**").denyAll()
                .anyExchange().authenticated());
        http.oauth2ResourceServer(server -> server.jwt(jwt ->
                jwt.jwtAuthenticationConverter(new ReactiveJwtAuthenticationConverterAdapter(converter))));
        return http.build();
    }

    @SuppressWarnings("unchecked")
    private Collection<GrantedAuthority> realmRoles(Jwt jwt) {
        Map<String, Object> access = jwt.getClaim("realm_access");
        if (access == null) {
            return List.of();
        }
        return ((List<String>) access.get("roles")).stream()
                .<GrantedAuthority>map(role -> new SimpleGrantedAuthority("ROLE_" + role))
                .toList();
    }

    @Bean
    CorsConfigurationSource origins() {
        var policy = new CorsConfiguration();
        policy.addAllowedOrigin("https://shop.example");
        policy.setAllowedMethods(List.of("GET", "POST"));
        policy.addAllowedHeader("*");
        policy.setAllowCredentials(true);
        var source = new UrlBasedCorsConfigurationSource();
        source.registerCorsConfiguration("/**", policy);
        return source;
    }
}
