package shop;

final class Paths {
    static final String API = "/api";
    static final String ORDERS = API + "/orders/**";
    static final String[] REPORTS = {API + "/reports/**", API + "/exports/**"};

    private Paths() {}
}
