package shop;

import java.util.Map;
import org.springframework.http.HttpStatus;
import org.springframework.http.ResponseEntity;
import org.springframework.web.bind.annotation.RequestMapping;
import org.springframework.web.bind.annotation.RestController;
import reactor.core.publisher.Mono;

@RestController
class Sorry {
    @RequestMapping("/sorry")
    Mono<ResponseEntity<Map<String, String>>> sorry() {
        return Mono.just(ResponseEntity.status(HttpStatus.ACCEPTED).body(Map.of("message", "later")));
    }
}
